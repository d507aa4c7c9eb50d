"""Compiled building blocks that the detectors and the estimator share."""
