"""Jobs, their chunks, devices and progress."""
