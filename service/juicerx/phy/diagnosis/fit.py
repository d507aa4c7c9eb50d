"""How well the cell's model explains a block, what to tell the user when it does not, and how sure a reply may be."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from juicerx.phy.detection.result import Detection
from juicerx.phy.estimation.mmse import Posterior, joint_posterior
from juicerx.phy.model.cell import TRUSTED
from juicerx.phy.model.problem import Problem
from juicerx.phy.reception import kind_of, listed

# A detector's confidence presumes its model. Where that fails, it is capped near the precision measured there.
_STRAINED = 0.98
_SUSPECT = 0.94
_SHAKY = 0.85
_LOST = 0.6

# Loads, as `Problem.load_of` counts them.
_BUSY = 0.75
_FULL = 1.0
_OVERLOADED = 1.25
_SWAMPED = 1.6

_POOR_FIT = 5.0  # standard deviations of the misfit
_NOISE_DB = 1.5  # from the cell's noise variance, beyond which a block warns
_SCALE_DB = 12.0  # the same, beyond which the units are the likelier cause
_OTHER_NOISE_DB = 6.0  # the same, beyond which a fitted level cannot be trusted to have the cell's colour
_TOO_WEAK = 1e4  # the loudest UE's gain over a block's power, from which the same holds with no noise variance
_SATURATED = 0.9  # share of a block's dimensions that an estimate may use up and still be tested by the rest

# A UE is stale if this share of its expected power lies in modes that have more than this many times their own.
_STALE_SHARE = 0.1
_STALE_MODE = 3.0

# False alarms that share out a weak interferer pass every single test, but they raise several statistics a little.
# Suspicion adds those up, in standard deviations of the echo. The weights separate the rows of docs/limits.md best.
_PER_POWER_DEVIATION = 0.5
_PER_LOAD = 10.0  # above half load, and up to full load
_PER_COPY = 30.0  # in a busy block, beyond the usual number
_USUAL_COPIES = 1.25
_COPIES_FROM = 0.6  # the load from which a block counts as busy for that
_PER_INTERFERER = 3.0
_PER_STALE_UE = 1.0
_UNSUSPICIOUS = 3.5  # one block in ten exceeds it when nothing is wrong
_DAMNING = 9.0
_LOG_ODDS_PER_SUSPICION = 5.0  # which a UE needs, beyond those of 0.95, to stay sure
_LOG_ODDS_PER_OVERLOAD = 90.0  # and per load above full, where false alarms can absorb interferers without a trace


@dataclass
class Diagnosis:
    misfit: float
    warnings: list[str]
    ceiling: float = 1.0  # on every confidence
    proof: float = 0.0  # confidences below this are capped at `_SUSPECT` too

    @property
    def shows_channels(self) -> bool:
        """Whether the block may be learned from."""
        return self.ceiling > _LOST

    @property
    def shows_noise(self) -> bool:
        return self.ceiling > 0

    def capped(self, detection: Detection) -> Detection:
        if not self.proof and self.ceiling == 1:
            return detection
        ceilings = np.where(detection.confidence < self.proof, min(_SUSPECT, self.ceiling), self.ceiling)
        return replace(detection, confidence=np.minimum(detection.confidence, ceilings))


def diagnose(detection: Detection, second_opinion: Callable[[Detection], Detection]) -> Diagnosis:
    """`second_opinion` solves the block again, so it is asked only about odd ones."""
    signs = _Signs(detection)
    if signs.ordinary:
        return Diagnosis(signs.misfit, [], proof=signs.proof)
    if not detection.problem.y.any():
        return Diagnosis(0.0, [])
    if signs.odd and detection.problem.time_limit.allows_more():
        detection = second_opinion(detection)
    if mistake := detection.mistake:
        ceiling = 0.0 if kind_of(mistake) == "layout" else _LOST if signs.swamped else _SHAKY
        return Diagnosis(signs.misfit, [mistake], ceiling)

    tests = _noise_level, _too_weak, _interference, _stale_covariances, _overload
    warnings = [found for test in tests if (found := test(signs))]
    flatter_than_allowed = detection.problem.timing is not None and signs.misfit < 1  # which does no harm
    if not warnings and (signs.poor_fit or signs.unexplained) and not flatter_than_allowed:
        warnings.append(f"poor fit: misfit is {signs.misfit:.3g}, where 1 is expected")
    return Diagnosis(signs.misfit, warnings, signs.ceiling, signs.proof)


class _Signs:
    """What a result shows."""

    def __init__(self, detection: Detection) -> None:
        posterior = detection.fit
        self.detection = detection
        self.posterior = posterior
        self.fitted = detection.problem  # the model that the detector ended with
        self.stated = detection.stated or detection.problem  # the cell's
        self.length = len(self.fitted.y)
        self.active = len(posterior.rows)
        self.interferers = detection.interferers
        self.load = self.fitted.load_of(self.active + self.interferers)
        self.stale = _stale_ues(self.fitted, posterior)
        self.misfit = self._misfit_as_stated() if detection.stated or self.stale else posterior.misfit
        self.poor_fit = abs(math.log(self.misfit + 1e-9)) * math.sqrt(self.fitted.y.size) > _POOR_FIT
        self.unexplained = posterior.whiteness.misfit > _POOR_FIT  # even by the fitted model
        self.suspicion = self._suspicion()

    @property
    def ordinary(self) -> bool:
        troubled = self.poor_fit or self.stale or self.load > _BUSY or self.detection.stated or self.detection.mistake
        return self.stated.noise_known and not troubled and self.suspicion < _DAMNING

    @property
    def odd(self) -> bool:
        widened = self.load > _BUSY and self.fitted.loadings[self.posterior.rows].any()
        failed = not (self.detection.converged and self.posterior.whiteness.is_noise)
        troubled = self.shaky and (self.poor_fit or self.stale or self.detection.stated)
        return bool(troubled or widened or failed or self.noise_db > _NOISE_DB)

    @cached_property
    def noise_db(self) -> float:
        """What the active UEs leave unexplained, over the cell's noise variance."""
        return 10 * math.log10(self.fitted.noise * self.posterior.noise_ratio + 1e-30) if self.stated.noise_known else 0

    @property
    def swamped(self) -> bool:
        saturated = (
            self.posterior.row_fit.freedom > _SATURATED * self.fitted.y.size and self.active < _SWAMPED * self.length
        )
        return self.load > _SWAMPED or (self.load > _BUSY and (self.noise_db > _NOISE_DB or saturated))

    @cached_property
    def shaky(self) -> bool:
        if self.interferers > 1 or 2 * len(self.stale) > self.active or self.suspicion >= _DAMNING:
            return True
        return bool((self.load > _BUSY and self.interferers) or (self.load > _FULL and self.stale))

    @property
    def ceiling(self) -> float:
        if self.unexplained or self.swamped:
            return _LOST
        if self.shaky:
            return _SHAKY
        if self.detection.stated and abs(self.noise_db) > _OTHER_NOISE_DB:
            return _SUSPECT
        return _STRAINED if self.load > _OVERLOADED or self.interferers else 1.0

    def _suspicion(self) -> float:
        residual = self.posterior.whiteness
        crowding = _PER_LOAD * (min(self.load, _FULL) - 0.5)
        if self.load > _COPIES_FROM:
            crowding += _PER_COPY * min(max(self.posterior.copies - _USUAL_COPIES, 0), 1)
        departures = _PER_INTERFERER * self.interferers + _PER_STALE_UE * len(self.stale)
        return residual.echo + _PER_POWER_DEVIATION * residual.power + crowding + departures

    @property
    def proof(self) -> float:
        """The confidence from which a UE is believed in spite of the suspicion. Only probabilities can show that."""
        if self.suspicion <= _UNSUSPICIOUS or not self.detection.probabilistic:
            return 0.0
        needed = _LOG_ODDS_PER_SUSPICION * (self.suspicion - _UNSUSPICIOUS)
        needed += _LOG_ODDS_PER_OVERLOAD * max(self.load - _FULL, 0)
        return float(expit(math.log(19) + needed))

    def _misfit_as_stated(self) -> float:
        """Keeping only what the cell leaves open.

        That is transmit error, a noise variance that it does not know, and loadings under untrusted covariances.
        """
        fitted, stated = self.fitted, self.stated
        problem = replace(fitted, noise=stated.noise)
        if self.interferers:
            problem = stated if stated.single == fitted.single else stated.in_double_precision()
            problem = replace(problem, pilots=fitted.pilots, row_modes=fitted.row_modes)
        if not stated.noise_known:
            problem = problem.with_noise(fitted.noise, known=False)
        loadings = fitted.loadings * (fitted.model.mismatch >= TRUSTED)
        return joint_posterior(replace(problem, loadings=loadings), self.posterior.rows).misfit


def _noise_level(signs: _Signs) -> str | None:
    cell = "noise_variance" if signs.stated.noise_stated else "the learned noise"
    if abs(signs.noise_db) > _SCALE_DB:
        return f"scale: the block's noise floor is {signs.noise_db:+.0f} dB from {cell}; check their units"
    if abs(signs.noise_db) > _NOISE_DB and signs.poor_fit:
        return f"noise: what the active UEs leave unexplained is {signs.noise_db:+.1f} dB from {cell}"
    return None


def _too_weak(signs: _Signs) -> str | None:
    problem = signs.stated
    if problem.noise_known or signs.active or problem.model.loudest <= _TOO_WEAK * problem.most_noise * problem.unit:
        return None
    return "scale: the block is over 40 dB weaker than the loudest UE would be; check their units"


def _interference(signs: _Signs) -> str | None:
    if not signs.interferers:
        return None
    return f"interference: nulled {signs.interferers} transmitter(s) with no registered pilot"


def _stale_covariances(signs: _Signs) -> str | None:
    if not signs.stale:
        return None
    return f"stale covariances: UE {listed(signs.stale)} did not follow them; moved, louder, or stored conjugated?"


def _overload(signs: _Signs) -> str | None:
    if signs.load <= _FULL and not signs.swamped:
        return None
    return f"overload: {signs.active} UEs appear active on {signs.length} pilot symbols; errors are likely"


def _stale_ues(problem: Problem, posterior: Posterior) -> list[int]:
    """The active UEs that have a good part of their power where their trusted covariance puts next to none."""
    model, rows = problem.model, posterior.rows
    if not np.count_nonzero(loadings := problem.loadings[rows]) or model.mismatch[rows].min() >= TRUSTED:
        return []
    powers = np.abs(model.modes_of(rows, posterior.channels)) ** 2
    expected = model.variances[rows] / (problem.unit * problem.noise)
    excess = np.maximum(powers - _STALE_MODE * (expected + posterior.error_variance[:, None]), 0).sum(axis=1)
    stale = (loadings > 0) & (model.mismatch[rows] < TRUSTED) & (excess > _STALE_SHARE * expected.sum(axis=1))
    return model.ids[rows[stale]].tolist()
