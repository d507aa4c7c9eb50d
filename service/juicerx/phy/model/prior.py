"""The prior on who is active, stated here alone. Propagation, the walk, the evidence and shared pilots all read it.

    p(x_i) = (1 - eps_i) delta + eps_i (1 - mu_i) CN(0, R_i) + eps_i mu_i e^-3 CN(0, R_i / 2 + d_i I)

A UE's odds eps_i / (1 - eps_i) are an average UE's times its own *tilt*. An average UE's rate has a beta prior, so its
odds depend on how many of the others are active. mu_i is the UE's `mismatch`, and d_i a loading fitted to the block.
"""

import numpy as np

from juicerx.phy.kernels.records import Prior
from juicerx.phy.model.rates import LEAST_RATE, MOST_RATE, UeRates

Rates = float | UeRates | None  # one for all UEs, or one per UE, or none stated

FITTING_COST = 3.0  # nats charged for each number that is fitted to the block: a loading, a level, a power or a width

_MOST_ACTIVE = 0.4  # share of UEs that may count as active, so that no evidence never means "active"
_VAGUE = 0.1, 1.0  # the beta prior where no rate is stated, as counts of active and silent UEs seen before


def rates_of(stated: Rates, ids: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """The probability that any of the UEs on each row is active."""
    if stated is None:
        return None
    own = np.clip(stated.of(ids), LEAST_RATE, MOST_RATE) if isinstance(stated, UeRates) else np.full(len(ids), stated)
    return np.minimum(-np.expm1(np.bincount(rows, np.log1p(-own))), MOST_RATE)


def prior_of(mismatch: np.ndarray, rates: np.ndarray | None = None) -> Prior:
    """Stated `rates` count as one block's evidence: they tip doubtful decisions, and a burst outweighs them."""
    ues = len(mismatch)
    seen_active, seen_silent = _VAGUE
    tilts = np.ones(ues)
    if rates is not None and ues:
        mean = float(rates.mean())
        seen_active, seen_silent = (ues + 1) * mean, (ues + 1) * (1 - mean)
        tilts = rates / (1 - rates) * (1 - mean) / mean
    others = max(ues - 1, 0)
    active = np.minimum(np.arange(ues + 1), _MOST_ACTIVE * others)
    return Prior((active + seen_active) / (others - active + seen_silent), tilts, *_cases(tilts, mismatch))


def with_mismatch(prior: Prior, mismatch: np.ndarray) -> Prior:
    return Prior(prior.odds, prior.tilts, *_cases(prior.tilts, mismatch))


def of_rows(prior: Prior, rows: np.ndarray) -> Prior:
    """With all other UEs taken as silent."""
    return Prior(prior.odds, prior.tilts[rows], prior.stated[rows], prior.widened[rows])


def log_prior(prior: Prior, rows: np.ndarray, loaded: np.ndarray) -> float:
    """Of exactly these UEs being active, with loadings for those that are `loaded`, over nobody being active."""
    cases = np.where(loaded, prior.widened[rows], prior.stated[rows])
    return float(np.log(prior.odds[: len(rows)]).sum() + cases.sum())


def cases_together(prior: Prior, rows: np.ndarray, mismatch: np.ndarray) -> tuple[float, float]:
    """`stated` and `widened` for the sum of these UEs' channels, which needs a loading if any of them does."""
    stated, widened = _cases(prior.tilts[rows].prod(), 1 - np.prod(1 - mismatch[rows]))
    return float(stated), float(widened)


def _cases(tilts: np.ndarray, mismatch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(divide="ignore"):
        return np.log(tilts * (1 - mismatch)), np.log(tilts * mismatch) - FITTING_COST
