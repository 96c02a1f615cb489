"""Whether a step is short enough, and which scheme to take."""
