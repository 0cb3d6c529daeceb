"""Fitting, choosing k, cross-validation and baselines."""
