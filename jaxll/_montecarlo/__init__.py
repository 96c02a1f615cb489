"""`simulate`, `expectation` and `estimate`, with their statistics and results."""
