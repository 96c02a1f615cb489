"""The search for the best parameters, and their errors."""
