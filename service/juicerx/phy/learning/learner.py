"""A cell that learns inside its own calls, with no store and no threads, so that its results are reproducible."""

from dataclasses import dataclass, field, replace

import numpy as np

from juicerx.phy.learning import noise
from juicerx.phy.learning.memory import Memory, Surroundings, learn
from juicerx.phy.learning.noise import Background, Offer, Sampler
from juicerx.phy.learning.residuals import NoiseSample
from juicerx.phy.learning.snapshots import Observation, joined
from juicerx.phy.model.cell import Model
from juicerx.phy.model.ues import Ue

_FOLD_BLOCKS = 1000  # in a long window, snapshots are summed this often so that memory stays flat


@dataclass
class Learner:
    ues: dict[int, Ue]
    background: Background
    model: Model
    memory: Memory
    history: list[NoiseSample]  # that the background rests on
    sampler: Sampler
    _observations: list[Observation] = field(default_factory=list, init=False)

    def note_channels(self, observation: Observation) -> None:
        self._observations.append(observation)
        if len(self._observations) >= _FOLD_BLOCKS:
            self.fold()

    def note_noise(self, offer: Offer) -> bool:
        """Returns whether the background has changed."""
        if not self.sampler.offer(offer, self.background):
            return False
        pending = self.sampler.take()
        reason = noise.review(self.background, self.model, pending)
        renewal = reason and noise.renew(self.background, self.model, self.history, pending, reason)
        if not (reason and renewal):
            return False
        self.sampler.spent(pending, reason)
        self.set_background(*renewal)
        return True

    def fold(self, window_ends: bool = False) -> list[int]:
        """Sum the observations into the memory. Returns the UEs that got a new covariance at a window's end."""
        if not (self._observations or window_ends):
            return []
        cell = Surroundings(self.model.antennas, self.background.noise.snapshot_shape, self.model.geometry)
        seen = [joined(self._observations)] if self._observations else []
        learned = learn(self.ues, self.memory, seen, cell, window_ends)
        self._observations.clear()
        for kept, changed in zip(self.memory, learned.memory, strict=True):
            kept.update(changed)
        timed = {ue: replace(learned.ues.get(ue, self.ues[ue]), timing=found) for ue, found in learned.timings.items()}
        if changes := learned.ues | timed:
            self.ues |= changes
            self.model = self.model.changed(changes)
        return list(learned.ues)

    def set_background(self, background: Background, history: list[NoiseSample]) -> None:
        self.fold()  # snapshots are summed under the noise that they were taken in
        model = self.model
        assert model.frame is not None
        self.model = background.empty_model(model.frame, model.antennas).changed(self.ues)
        self.background = background
        self.history = history

    def set_warning(self, warning: str | None) -> None:
        self.background = replace(self.background, warning=warning)
        self.model = replace(self.model, warning=warning)

    def set_ue(self, number: int, ue: Ue, moments: np.ndarray | None = None) -> None:
        """What traffic had shown of its channel is void. Its timing's measurements stay if its timing does."""
        self._forget(number, timing_too=ue.pilot is not getattr(self.ues.get(number), "pilot", None))
        if moments is not None:
            self.memory.moments[number] = moments
        self.ues[number] = ue
        self.model = self.model.changed({number: ue})

    def remove_ue(self, number: int) -> None:
        self._forget(number, timing_too=True)
        del self.ues[number]
        self.model = self.model.changed({}, [number])

    def _forget(self, number: int, timing_too: bool) -> None:
        self.fold()
        self.memory.moments.pop(number, None)
        if timing_too:
            self.memory.measurements.pop(number, None)
