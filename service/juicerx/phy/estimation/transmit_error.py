"""The one model of transmit error, for a block and for learning.

A UE's error is white over the symbols, and reaches the array through that UE's own channel x. On a pilot of unit norm
and length L, it therefore adds EVM^2 x x^H / L to the covariance of each row of the noise.
"""

import numpy as np

MOST_EVM = 0.25  # 3GPP allows 17.5%, and one block's error can exceed its mean


def transmit_error(channels: np.ndarray, evm: float | np.ndarray, length: int) -> np.ndarray:
    """(D, D), from UEs with these channels, (K, D). `evm` is one for all, or one each."""
    return (channels.T * np.square(evm) / length) @ channels.conj()


def beyond_transmit_error(channels: np.ndarray, evm: float, length: int, others: np.ndarray | float = 0) -> np.ndarray:
    """Each channel's energy, whitened against unit noise, the other UEs' transmit error and the covariance `others`."""
    covariance = np.eye(channels.shape[1]) + transmit_error(channels, evm, length) + others
    energies = np.vecdot(channels, np.linalg.solve(covariance, channels.T).T).real
    return energies / np.maximum(1 - evm**2 / length * energies, 1e-12)  # its own error is taken out again


def without_transmit_error(residual: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Rows of whitened noise, shrunk to the covariance I - `share` that they would have had without it."""
    values, vectors = np.linalg.eigh(share)
    return residual @ ((vectors * np.sqrt(np.maximum(1 - values, 0))) @ vectors.conj().T).T
