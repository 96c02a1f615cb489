"""What walls do to a step."""
