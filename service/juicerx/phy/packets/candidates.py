"""The UEs that may have sent in a block, with all that the loop has found of each."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Candidates:
    """Every array has one row per UE. D is the data length, Q the row modes, and M the whitened dimensions.

    Powers are over the noise's, and go with a pilot of unit norm.
    """

    rows: np.ndarray  # of the model
    pilots: np.ndarray  # (K, L)
    amplitudes: np.ndarray  # of a data symbol
    variances: np.ndarray  # (K, M), of the channel's modes
    offsets: np.ndarray  # (K, axes), in the radians of the packet's geometry
    uncertainties: np.ndarray  # (K, axes), their variances
    weights: np.ndarray  # (K, Q), of the row modes; zero for those that are left out
    channels: np.ndarray  # (K, Q, M)
    errors: np.ndarray  # (K, Q, M), the error variance of each mode of those
    symbols: np.ndarray  # (K, D), the posterior means
    site_means: np.ndarray  # (K, D); see `equaliser`
    site_variances: np.ndarray
    log_ratios: np.ndarray  # see `Demapped` for these two
    information: np.ndarray  # zero until the UE has been equalised
    tried_at: np.ndarray  # the `information` at which it was last decoded
    delivered: np.ndarray
    margins: np.ndarray  # of a delivered packet; see `verification`
    payloads: np.ndarray  # (K, payload bits); zeros unless it is delivered

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, chosen: np.ndarray) -> "Candidates":
        return Candidates(*(array[chosen] for array in vars(self).values()))

    def joined(self, others: "Candidates") -> "Candidates":
        return Candidates(*map(np.concatenate, zip(vars(self).values(), vars(others).values(), strict=True)))
