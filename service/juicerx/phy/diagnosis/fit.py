"""How well the cell's model explains a block, what to tell the user when it does not, and how sure a reply may be."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from juicerx.phy.detection.result import Detection
from juicerx.phy.estimation.mmse import Posterior, joint_posterior
from juicerx.phy.estimation.residual import CONTRADICTED, DEVIATIONS, Whiteness, misfit_of, noise_samples
from juicerx.phy.kernels.jit import either
from juicerx.phy.kernels.records import SHARED, Fit
from juicerx.phy.model.cell import TRUSTED
from juicerx.phy.model.problem import BUSY, SWAMPED, Problem
from juicerx.phy.reception import kind_of, listed

# A detector's confidence presumes its model. Where that fails, it is capped near the precision measured there.
_SUSPECT = 0.94
_SHAKY = 0.85
LOST = 0.6

NOISE_DB = 1.5  # from the cell's noise variance, beyond which a block warns
_SCALE_DB = 12.0  # the same, beyond which the units are the likelier cause
_TOO_WEAK = 1e4  # the loudest UE's gain over a block's power, from which the same holds with no noise variance

_SMOOTH = 0.25  # correlation of the noise between adjacent rows. Two samples per symbol give 0.6.
_SEVERAL = 3  # interferers, from which a mistake is likelier than they are, if no more of our own UEs are heard
_STANDING_OUT = 20.0  # times the noise, which the loudest of some equal UEs does not reach by fading

# A UE is stale if this share of its expected power lies in modes that have more than this many times their own.
_STALE_SHARE = 0.1
_STALE_MODE = 3.0

# False alarms that share out a weak interferer pass every single test, but they raise several statistics a little.
# Suspicion adds those up, in standard deviations of the echo. The weights separate the rows of docs/limits.md best.
_PER_LOAD = 10.0  # above half load
_PER_COPY = 30.0  # from half load on, beyond the usual number
_USUAL_COPIES = 1.25
_PER_INTERFERER = 3.0
_UNSUSPICIOUS = 3.5  # one block in ten exceeds it when nothing is wrong
_NATS_PER_SUSPICION = 5.0  # which come off every UE's log-odds, as far as `_SUSPECT`
_MOST_NATS = 30.0  # that come off so: a little less than a probability in double precision can show


RUN_CHECK = "; `check` says what to change"
# The warnings that can stand, and their ceilings. A learned noise would hide the first three.
_MISDESCRIPTIONS = {"layout": 0.0, "offsets": _SHAKY, "oversampled": _SHAKY}
STANDING = _MISDESCRIPTIONS | {"scale": _SHAKY, "stale covariances": _SHAKY, "poor fit": LOST}
_NO_SYMPTOMS = "antenna", "shared pilot", "deadline"  # the warnings that no mistake in a description can cause


class Impression(NamedTuple):
    """What a block in which someone sent says of the cell's description."""

    odd: bool
    warnings: list[str]


FITTING = Impression(False, [])


@dataclass
class Diagnosis:
    misfit: float
    warnings: list[str]
    ceiling: float = 1.0  # on every confidence
    doubt: float = 0.0  # nats that come off the log-odds of those above `_SUSPECT`

    def under(self, standing: str | None) -> "Diagnosis":
        """A standing warning is the likelier cause of whatever the block itself shows."""
        if standing is None:
            return self
        kept = [warning for warning in self.warnings if kind_of(warning) in _NO_SYMPTOMS]
        return replace(self, warnings=[standing, *kept], ceiling=min(self.ceiling, _ceiling_under(standing)))

    def without(self, kinds: Collection[str]) -> "Diagnosis":
        """Once something better than the pilots has shown that these warnings do not apply, and no cap."""
        return Diagnosis(self.misfit, [warning for warning in self.warnings if kind_of(warning) not in kinds])

    def capped(self, detection: Detection) -> Detection:
        if not self.doubt and self.ceiling == 1:
            return detection
        return replace(detection, confidence=self.lowered(detection.confidence))

    def lowered(self, confidence: np.ndarray) -> np.ndarray:
        return np.minimum(doubted(confidence, self.doubt), self.ceiling)


def _ceiling_under(mistake: str) -> float:
    return STANDING[kind_of(mistake)]


def misdescribes(standing: str | None) -> bool:
    """Whether the noise must wait to be learned."""
    return standing is not None and kind_of(standing) in _MISDESCRIPTIONS


def impression_of(detection: Detection, diagnosis: Diagnosis) -> Impression | None:
    """UEs outside a range are found on its edge, or another UE is found there in their place."""
    problem, rows = detection.problem, detection.fit.rows
    cell = (detection.stated or problem).model
    odd = any(kind_of(text) not in (*_NO_SYMPTOMS, "overload") for text in diagnosis.warnings)
    odd = odd or diagnosis.ceiling < 1 or problem.model.whitener is not cell.whitener
    if not odd and cell.geometry and problem.row_modes:
        odd = cell.geometry.has_on_edge(problem.row_modes.offsets[rows])
    return Impression(odd, diagnosis.warnings) if odd or len(rows) else None


@either
def doubted(confidence: Any, doubt: float) -> Any:
    """Less `doubt` nats, but no less than `_SUSPECT`. It is continuous, so that no answer hangs on a last bit."""
    lowered = confidence / (confidence + np.maximum(1 - confidence, 1e-15) * math.exp(doubt))
    return np.minimum(confidence, np.maximum(lowered, _SUSPECT)) if doubt else confidence


@either
def doubt_of(left: Whiteness, load: float, copies: float, departures: float) -> float:
    """In nats. `departures` is the suspicion that the detector's own model of the block raises."""
    suspicion = left.echo + left.power / 2 + _PER_LOAD * (load - 0.5) + departures
    if load > 0.5:
        suspicion += _PER_COPY * max(copies - _USUAL_COPIES, 0.0)
    return min(max(_NATS_PER_SUSPICION * (suspicion - _UNSUSPICIOUS), 0.0), _MOST_NATS)


@either
def is_poor_fit(misfit: float, size: int) -> bool:
    return abs(math.log(misfit + 1e-9)) * math.sqrt(size) > CONTRADICTED


@either
def is_smooth(rows: np.ndarray) -> bool:
    """Whether each is more like the next than rows of noise are."""
    correlation = (rows[:-1].conj() * rows[1:]).real.sum() / ((rows.conj() * rows).real.sum() + 1e-30)
    return bool(correlation > max(_SMOOTH, DEVIATIONS / math.sqrt(2 * rows.size)))


@either
def is_unremarkable(fit: Fit) -> bool:
    """Whether a fit of few UEs under the cell's own model, which leaves noise, would get no warning and no ceiling."""
    noise_db = 10 * math.log10(fit.residual_energy / noise_samples(fit) + 1e-30)
    return not (abs(noise_db) > NOISE_DB or is_poor_fit(misfit_of(fit), fit.residual.size) or is_smooth(fit.residual))


def diagnose(detection: Detection, second_opinion: Callable[[Detection], Detection]) -> Diagnosis:
    """`second_opinion` may solve the block again, so it is asked only about odd ones."""
    if not detection.problem.y.any():
        return Diagnosis(0.0, [])
    signs = _Signs(detection)
    odd = signs.load > BUSY or not signs.posterior.whiteness.is_noise
    if odd and not detection.probabilistic and detection.problem.time_limit.allows_more():
        detection = second_opinion(detection)
    oversampled = _oversampled(signs) if odd or detection.stated or is_smooth(signs.posterior.residual) else None
    if mistake := oversampled or detection.mistake or _unheard(signs):
        return Diagnosis(signs.misfit, [mistake], min(_ceiling_under(mistake), LOST if signs.swamped else 1.0))

    tests = _noise_level, _too_weak, _no_spare_row, _interference, _stale_covariances, _overload
    warnings = [found for test in tests if (found := test(signs))]
    flatter_than_allowed = detection.problem.timing is not None and signs.misfit < 1  # which does no harm
    if not warnings and (signs.poor_fit or signs.unexplained) and not flatter_than_allowed:
        warnings.append(f"poor fit: misfit is {signs.misfit:.3g}, where 1 is expected")
    return Diagnosis(signs.misfit, warnings, signs.ceiling, signs.doubt)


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
        self.poor_fit = is_poor_fit(self.misfit, self.fitted.y.size)
        self.unexplained = posterior.whiteness.misfit > CONTRADICTED  # even by the fitted model
        # What the active UEs leave unexplained, over the cell's noise variance.
        left = self.fitted.noise * posterior.noise_ratio
        self.noise_db = 10 * math.log10(left + 1e-30) if self.stated.noise_known else 0.0
        self.swamped = self.load > SWAMPED or (self.load > BUSY and self.noise_db > NOISE_DB)

    @property
    def ceiling(self) -> float:
        if self.unexplained or self.swamped:
            return LOST
        shaky = self.interferers > 1 or 2 * len(self.stale) > self.active or (self.interferers and self.load > BUSY)
        return _SHAKY if shaky or abs(self.noise_db) > _SCALE_DB / 2 else 1.0

    @property
    def doubt(self) -> float:
        """Only probabilities can show how much evidence is left after it."""
        if not self.detection.probabilistic:
            return 0.0
        departures = _PER_INTERFERER * self.interferers + len(self.stale)
        return doubt_of(self.posterior.whiteness, self.load, self.posterior.copies, departures)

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


def _oversampled(signs: _Signs) -> str | None:
    """Only the residual's quieter directions count, since a tone or a missed UE is smooth along a few."""
    left, singular, _ = np.linalg.svd(signs.posterior.residual, full_matrices=False)
    if not is_smooth((left * singular)[:, len(singular) // 2 :]):
        return None
    return "oversampled: the noise is correlated from row to row; keep one sample per symbol, in the pilots too"


def _unheard(signs: _Signs) -> str | None:
    if signs.interferers < max(signs.active, _SEVERAL):
        return None
    return f"poor fit: most of the block matches no registered pilot{RUN_CHECK}"


def _no_spare_row(signs: _Signs) -> str | None:
    """If few UEs fill all the rows and may all send, they look just like noise, unless one stands out."""
    problem = signs.stated
    model, length = problem.model, signs.length
    if problem.noise_stated or model.gains.all() or not length <= len(model.ids) < 2 * length:
        return None
    loudest = max(signs.fitted.loadings[signs.posterior.rows].max(initial=0), model.usual_gain / problem.unit)
    if loudest > _STANDING_OUT * signs.fitted.noise:
        return None
    return "noise: the pilots leave no spare row to measure it, so UEs that all send pass for noise; set noise_variance"


def _noise_level(signs: _Signs) -> str | None:
    cell = "noise_variance" if signs.stated.noise_stated else "the learned noise"
    if abs(signs.noise_db) > _SCALE_DB:
        return f"scale: the block's noise floor is {signs.noise_db:+.0f} dB from {cell}; check their units"
    if abs(signs.noise_db) > NOISE_DB and signs.poor_fit:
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
    if signs.load <= 1 and not signs.swamped:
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
    trusted = (model.slots[rows] != SHARED) & (model.mismatch[rows] < TRUSTED)  # a gain alone says nothing of fading
    stale = (loadings > 0) & trusted & (excess > _STALE_SHARE * expected.sum(axis=1))
    return model.ids[rows[stale]].tolist()
