"""Learn a cell's noise, and its mean channel covariance, from a sample of its blocks.

Projecting a block's active UEs' pilots out leaves rows of noise alone, whatever the channels were. Those rows are
tested against the noise in use, and fitted when they contradict it or while it still rests on few of them.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from juicerx.phy.detection import ep
from juicerx.phy.detection.result import Detection
from juicerx.phy.estimation.despreading import LEAST_SPARE, despread_ues
from juicerx.phy.estimation.transmit_error import transmit_error, without_transmit_error
from juicerx.phy.learning import noise_fit
from juicerx.phy.learning.residuals import NoiseSample, Residuals
from juicerx.phy.learning.snapshots import SURE
from juicerx.phy.model.cell import Model
from juicerx.phy.model.frame import Frame
from juicerx.phy.model.noise import Noise
from juicerx.phy.model.problem import Problem
from juicerx.phy.model.whitening import Whitener

BATCH = 8  # sampled blocks between two reviews
_TESTED = 2 * BATCH  # the latest sampled blocks, which are held against the noise in use
_MOST_BLOCKS = 128  # that an estimate rests on. With ten spare symbols each, 20 antennas then lose 0.07 dB.
_MOST_BYTES = 16 << 20  # of those
_ENOUGH_TRANSMISSIONS = 20  # per antenna, for the mean covariance

_GROSS = 0.7  # rms log-ratio of eigenvalues, 3 dB, from which earlier samples are of another noise

_AUDIBLE_MODE = 0.3  # of the noise: the power from which a weak row mode is projected out too

_STRIDE = 32  # a settled cell samples one block in this many. At first and after a change it samples them all.
_TROUBLED_RUN = 3  # blocks in a row that needed their own noise, after which every block is sampled too


@dataclass(frozen=True)
class Background:
    """All that a cell believes apart from its UEs."""

    noise: Noise = Noise()  # noqa: RUF009  # it is immutable
    mean_covariance: np.ndarray | None = None  # (M, M), of unit gain: the prior of UEs without one. None for white.
    faint_gain: float = 0.0  # see `Model`
    blocks: int = 0  # sampled blocks behind all this
    transmissions: int = 0  # in those
    heavy_tails: bool = False  # see `Model` for these two
    warning: str | None = None

    def restated(self, noise: Noise) -> "Background":
        """What traffic had shown of the noise is void. What it had shown of the channels stands."""
        return replace(self, noise=noise, blocks=0)

    def empty_model(self, frame: Frame, antennas: int) -> Model:
        """For the cell's UEs to join."""
        noise = self.noise
        whitener = Whitener.of(antennas, noise.shape, self.mean_covariance, noise.offset)
        return replace(
            Model.empty(frame.pilot_rows, antennas, whitener),
            geometry=frame.geometry,
            frame=frame,
            learned_noise=noise.variance if noise.source == "learned" else None,
            faint_gain=self.faint_gain,
            heavy_tails=self.heavy_tails,
            warning=self.warning,
        )


class Renewal(NamedTuple):
    background: Background
    history: list[NoiseSample]  # that it rests on


def capacity(model: Model) -> int:
    """How many sampled blocks a cell keeps."""
    sample_bytes = 8 * model.pilot_length * (model.antennas + model.pilot_length // 2)
    return min(max(_MOST_BYTES // sample_bytes, BATCH), _MOST_BLOCKS)


class Reason(Enum):
    """Why the background is fitted again. Its value is how many blocks of the history that keeps."""

    CHANGED = 0  # the latest blocks have quite another noise
    DRIFTED = _TESTED  # they contradict it mildly
    OUTGROWN = _MOST_BLOCKS  # there are now twice as many samples as it rests on


class Sampled(NamedTuple):
    """A `Sampler`'s state."""

    pending: list[NoiseSample]
    fresh: int = 0  # samples since the last review
    blocks: int = 0  # since the noise last changed
    troubled: int = 0  # blocks in a row that needed their own noise


class Offer(NamedTuple):
    """A block that may be sampled."""

    troubled: bool  # it needed a model of its own
    solved: Callable[[], tuple[np.ndarray, Detection]]  # its pilot rows and who sent; asked for only if it is sampled


class Sampler:
    """Picks blocks for `review`. A block's own content never decides, or the sample would be biased.

    One thread may offer blocks while another reviews them.
    """

    def __init__(self, state: Sampled | None = None, noise: Noise | None = None) -> None:
        self._pending, self._fresh, self._blocks, self._troubled = state or Sampled([])
        self._noise = noise  # that the last block was solved under
        self._lock = threading.Lock()

    def state(self, background: Background) -> Sampled:
        """To go on from under this background."""
        if background.noise is not self._noise and background.blocks == 0:
            return Sampled([], troubled=self._troubled)
        return Sampled(self._pending, self._fresh, self._blocks, self._troubled)

    def offer(self, offer: Offer, background: Background) -> bool:
        """Returns whether a review is due."""
        with self._lock:
            if background.noise is not self._noise:
                self._noise = background.noise
                if background.blocks == 0:  # an operator has restated it, which voids what came before
                    self._pending, self._fresh, self._blocks = [], 0, 0
            early = self._blocks < (_TESTED if background.noise.source == "given" else _MOST_BLOCKS)
            eager = early or self._troubled >= _TROUBLED_RUN
            wanted = eager or self._blocks % _STRIDE == 0
            self._blocks += 1
            self._troubled = self._troubled + 1 if offer.troubled else 0
            solved = offer.solved() if wanted else None
            if solved and (sample := _sample_of(*solved, self._pending[-1:])):
                self._pending = [*self._pending, sample][-capacity(solved[1].problem.model) :]
                self._fresh += 1
            return self.due

    @property
    def due(self) -> bool:
        return self._fresh >= BATCH

    def take(self) -> list[NoiseSample]:
        """For a review. They stay pending until they are `spent`."""
        with self._lock:
            self._fresh = 0
            return self._pending

    def spent(self, samples: Sequence[NoiseSample], reason: Reason) -> None:
        used = set(map(id, samples))
        with self._lock:
            self._pending = [sample for sample in self._pending if id(sample) not in used]
            if reason is not Reason.OUTGROWN:
                self._blocks = 0


def _sample_of(y: np.ndarray, detection: Detection, last: list[NoiseSample]) -> NoiseSample | None:
    """None if the block does not show its noise."""
    detection = ep.second_opinion(detection)
    problem, confidence = detection.problem, detection.confidence
    rows = (confidence > SURE).nonzero()[0]  # false alarms would absorb the noise that they should show
    powers = problem.model.gains / problem.unit + problem.loadings
    if len(rows) >= len(y) or not y.any():
        return None
    pilots = problem.pilots[rows]
    if problem.row_modes is not None:
        pilots = np.concatenate([pilots, _audible_row_modes(problem, rows, powers[rows])])
    sample = NoiseSample(y.astype(np.complex64), pilots.astype(np.complex64), len(rows))
    if detection.transmit_error is None or any(_same_channels(sample, other) for other in last):
        return sample
    # Transmit error belongs to this block's UEs, and not to the cell, unless the same channels carry it in every block.
    residual = despread_ues(problem, rows).residual
    error = problem.model.whitener.unwhitened(residual - without_transmit_error(residual, detection.transmit_error))
    return sample._replace(y=(y - math.sqrt(problem.unit) * error).astype(np.complex64))


def _same_channels(one: NoiseSample, other: NoiseSample) -> bool:
    first, second = (
        transmit_error(sample.despread().estimates[: sample.transmissions], 1.0, 1) for sample in (one, other)
    )
    return bool(np.vdot(first, second).real > noise_fit.ALIKE * np.linalg.norm(first) * np.linalg.norm(second))


def _audible_row_modes(problem: Problem, rows: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The UEs' weak row modes that would pass for noise, loudest first, as far as some symbols stay free."""
    levels = (problem.weights(rows)[:, 1:] * powers[:, None]).ravel() / problem.noise
    order = np.argsort(-levels)[: max(len(problem.y) - len(rows) - LEAST_SPARE, 0)]
    higher = np.delete(problem.signatures(rows), slice(None, None, problem.modes_per_ue), axis=0)
    modes = higher[order[levels[order] > _AUDIBLE_MODE]]
    return modes / (np.linalg.norm(modes, axis=1, keepdims=True) + 1e-30)


def review(background: Background, model: Model, pending: Sequence[NoiseSample]) -> Reason | None:
    """None if the background stands."""
    noise = background.noise
    latest = Residuals.of(pending[-_TESTED:])
    if latest is None:
        return None
    if noise.source != "unknown" and (distance := noise_fit.contradiction(latest, noise)):
        return Reason.CHANGED if distance > _GROSS or noise.source == "given" else Reason.DRIFTED
    few_blocks = noise.source != "given" and background.blocks <= min(len(pending), capacity(model) // 2)
    transmissions = sum(sample.transmissions for sample in pending)
    few_transmissions = (
        model.lacks_covariances
        and max(background.transmissions, model.antennas) <= transmissions
        and background.transmissions < _ENOUGH_TRANSMISSIONS * model.antennas
    )
    return Reason.OUTGROWN if few_blocks or few_transmissions else None


def renew(
    background: Background,
    model: Model,
    history: Sequence[NoiseSample],
    pending: Sequence[NoiseSample],
    reason: Reason,
) -> Renewal | None:
    """A given noise stays unless it was contradicted."""
    contradicted = reason is not Reason.OUTGROWN
    earlier = [*history, *pending[:-BATCH]]
    samples = [*earlier[max(len(earlier) - reason.value, 0) :], *pending[-BATCH:]][-capacity(model) :]
    residuals = Residuals.of(samples)
    if residuals is None:
        return None
    noise = background.noise
    if contradicted or noise.source != "given":
        noise = noise_fit.fit_noise(residuals, model.pilots)
    transmissions = sum(sample.transmissions for sample in samples)
    renewed = replace(background, noise=noise, blocks=len(samples), transmissions=transmissions)
    if model.lacks_covariances:
        renewed = replace(
            renewed,
            mean_covariance=noise_fit.fit_mean_covariance(residuals, noise),
            faint_gain=noise_fit.faint_gain(residuals),
            heavy_tails=noise_fit.has_heavy_tails(residuals, noise, model.pilots),
        )
    return Renewal(renewed, samples)
