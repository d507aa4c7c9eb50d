"""A quick measure of whether a block is made of a cell's signatures, to tell which descriptions deserve a solve.

An active UE's signature lies in the block's signal subspace, and a wrong one seldom does. That is the test of MUSIC.
"""

import math

import numpy as np

from juicerx.phy.estimation.residual import noise_edge
from juicerx.phy.model.geometry import Geometry


def signal_subspace(y: np.ndarray, noise: float) -> np.ndarray:
    """The block's directions over the rows as columns, each as long as it stands out of the noise, from 0 to 1."""
    left, singular, _ = np.linalg.svd(y, full_matrices=False)
    return (left * singular / np.sqrt(singular**2 + noise * noise_edge(*y.shape))).astype(np.complex64)


def match(pilots: np.ndarray, geometry: Geometry | None, subspace: np.ndarray) -> float:
    """How much of the best UEs lies in the subspace, each at its best offset: near 1 if they are active."""
    if geometry is None:
        shares = np.sum(np.abs(pilots.conj() @ subspace) ** 2, axis=1)
    else:
        shares = _at_best_offsets(pilots, geometry, subspace)
    return float(np.sort(shares)[::-1][: max(math.ceil(np.vdot(subspace, subspace).real / 2), 1)].mean())


def _at_best_offsets(pilots: np.ndarray, geometry: Geometry, subspace: np.ndarray) -> np.ndarray:
    ramps = geometry.for_kernels(np.dtype(np.complex64))
    spectra = geometry.spectra(pilots).astype(np.complex64)
    shares = np.zeros(len(pilots))
    for late in ramps.late_ramps[:, : geometry.rows]:
        unturned = geometry.spectra(subspace.T * late.conj()).conj()
        products = (spectra[:, None] * unturned).reshape(-1, spectra.shape[1]) @ ramps.early_ramps.T
        energies = (products.real**2 + products.imag**2).reshape(len(pilots), len(unturned), -1).sum(axis=1)
        shares = np.maximum(shares, energies.max(axis=1))
    return shares
