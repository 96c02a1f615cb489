"""The estimators behind `derivatives`, and their checks."""
