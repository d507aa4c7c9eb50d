"""Least squares on some of a block's UEs, with offsets or without."""

import numpy as np

from juicerx.phy.kernels.despreading import Despread, despread
from juicerx.phy.model.problem import Problem

LEAST_SPARE = 3  # rows that the active UEs must leave for least squares to show the noise
_LEAST_WEIGHT = 1e-4  # of a row mode, so that every UE's derivative modes can be divided out again


def ridges_for(variances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(K, Q). Each UE's first row mode is free, and its others count as interference at the power that it has."""
    ridges = np.zeros(weights.shape)
    if weights.shape[1] > 1:
        gains = np.maximum(variances.mean(axis=1, keepdims=True), 1.0)
        ridges[:, 1:] = 1 / (gains * np.maximum(weights[:, 1:], _LEAST_WEIGHT))
    return ridges


def ridges_of(problem: Problem, rows: np.ndarray) -> np.ndarray:
    return ridges_for(problem.variances(rows), problem.weights(rows))


def despread_ues(problem: Problem, rows: np.ndarray) -> Despread:
    """With one estimate for each row mode of each UE, in the problem's units."""
    return despread(problem.y, problem.signatures(rows), ridges_of(problem, rows).ravel())
