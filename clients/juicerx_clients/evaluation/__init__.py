"""Scores, sweeps, figures and benchmarks."""
