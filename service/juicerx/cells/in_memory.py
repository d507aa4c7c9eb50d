"""The cell behind a `Receiver`. It does inside the caller's calls what a `Station` and its store do for many."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from juicerx.cells import views
from juicerx.cells.backlog import Place
from juicerx.cells.deadline import time_limit
from juicerx.cells.state import CellState, Stamp
from juicerx.cells.window import Arrival, fingerprint
from juicerx.errors import InvalidInput
from juicerx.phy import pipeline
from juicerx.phy.checking.description import Description
from juicerx.phy.checking.watch import Watch
from juicerx.phy.learning.learner import Learner
from juicerx.phy.learning.noise import Sampler
from juicerx.phy.model import checks
from juicerx.phy.model.cell import Model
from juicerx.phy.model.noise import Noise
from juicerx.phy.model.ues import LARGEST_UE, Ue
from juicerx.phy.options import Options
from juicerx.phy.reception import Reception


class CellInMemory:
    def __init__(self, state: CellState) -> None:
        """It takes the state over."""
        self.shape = views.Shape(state.pilot_length, state.antennas, state.waveform)
        self.options = state.options  # as stated
        self.learner = Learner(
            ues=state.ues,
            background=state.background,
            model=state.model(),
            memory=state.memory,
            history=state.history,
            sampler=Sampler(state.sampled, state.background.noise),
        )
        self._block_options = state.options.under(state.background.noise)
        self._window = state.window
        self._stamps = state.stamps
        self._noise_stamp = state.noise_stamp
        self._version = 1
        self._watch = Watch()

    @property
    def model(self) -> Model:
        return self.learner.model

    def receive(
        self,
        y: np.ndarray,
        data: np.ndarray | None,
        index: int | None,
        own: Mapping[str, Any],
        arrived_at: float,
        place: Place | None = None,
    ) -> Reception:
        options = self._block_options.overridden(own, self.model.every_id)
        options.check_for(self.model.geometry)
        options.check_with(self.model, data)
        y, data = self.model.split(y, data)
        counts = options.learn and self._admit(index, y)
        attempt = place(self.model, options).attempt if place else None
        limit = time_limit(options.deadline_ms, arrived_at)
        result = pipeline.receive(self.model, options, y, limit, attempt, data)
        if (counts or not options.learn) and self._watch.note(y, result.impression, self.model.warning):
            self._review_fit()
        if counts and result.observation:
            self.learner.note_channels(result.observation)
        if counts and result.offer and self.learner.note_noise(result.offer):
            self._noise_stamp = self._now()
            self._take_options(self.options)
        return result.reception

    def update(self, changes: Mapping[str, Any]) -> None:
        options = self.options.updated(changes, self.model.every_id)
        options.check_for(self.model.geometry)
        if "noise_variance" in changes:
            self.restate_noise(Noise.stated(self.shape.antennas, options.noise_variance), options)
        else:
            self._take_options(options)

    def restate_noise(self, noise: Noise, options: Options) -> None:
        self.learner.set_background(self.learner.background.restated(noise), [])
        self._noise_stamp = self._now()
        self._take_options(options)

    def id_of(self, ue: Any) -> int:
        number = checks.integer("ue", ue, 0, LARGEST_UE)
        if number not in self.learner.ues:
            hint = ", counted from 0" * (number == len(self.learner.ues))
            raise InvalidInput("ue", f"got {number}; expected the id of a UE in the cell{hint}")
        return number

    def set_ue(self, number: int, ue: Ue, moments: np.ndarray | None = None) -> None:
        if geometry := self.model.geometry:
            geometry.check_size(len(self.learner.ues.keys() | {number}))
        self.learner.set_ue(number, ue, moments)
        self._stamps[number] = self._now()
        self._version += 1

    def remove_ue(self, number: int) -> None:
        self.learner.remove_ue(number)
        del self._stamps[number]
        self._take_options(self.options.without_ue(number))

    def describe(self) -> dict[str, Any]:
        return views.cell(self.shape, self.options, self._window, sorted(self.learner.ues), self._version)

    def describe_ue(self, number: int) -> dict[str, Any]:
        return views.ue(number, self.learner.ues[number], self._stamps[number].ages(self._window.serial), self._version)

    def describe_noise(self) -> dict[str, Any]:
        return views.noise(self.learner.background.noise, self._noise_stamp.ages(self._window.serial), self._version)

    def state(self) -> CellState:
        """It shares this cell's arrays."""
        learner = self.learner
        learner.fold()
        return CellState(
            **self.shape._asdict(),
            options=self.options,
            ues=learner.ues,
            stamps=self._stamps,
            background=learner.background,
            noise_stamp=self._noise_stamp,
            memory=learner.memory,
            history=learner.history,
            sampled=learner.sampler.state(learner.background),
            window=self._window,
        )

    def _admit(self, index: int | None, y: np.ndarray) -> bool:
        """Whether the block counts toward learning. If it opens a new window, the old one is closed first."""
        serial = self._window.serial
        counts = self._window.admit(Arrival(index, fingerprint(index, y)), self.options.window) is not None
        if self._window.serial > serial:
            self._stamps |= dict.fromkeys(self.learner.fold(window_ends=True), self._now())
            self._version += 1
        return counts

    def _review_fit(self) -> None:
        stated = Description.of(self.model, self.shape.waveform, self.shape.pilot_length)
        if (warning := self._watch.review(stated)) != self.model.warning:
            self.learner.set_warning(warning)
            self._version += 1

    def _take_options(self, options: Options) -> None:
        self.options = options
        self._block_options = options.under(self.learner.background.noise)
        self._version += 1

    def _now(self) -> Stamp:
        return Stamp(time.time(), self._window.serial)
