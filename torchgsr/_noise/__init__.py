"""The noise model, its estimator and its transforms."""
