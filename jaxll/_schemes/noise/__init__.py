"""What the schemes share for noise that depends on the state."""
