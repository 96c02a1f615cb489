"""Random bits, normal draws and the noise that drives a step."""
