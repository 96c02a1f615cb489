"""What the form of a traced function shows."""
