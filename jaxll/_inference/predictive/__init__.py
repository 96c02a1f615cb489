"""What a fitted model predicts: new data, and the curves of its pictures."""
