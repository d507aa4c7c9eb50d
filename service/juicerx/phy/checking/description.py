"""A description of a cell that `check` may alter, and the model that blocks are solved against under it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from juicerx.phy.kernels.records import SHARED
from juicerx.phy.model.cell import Model
from juicerx.phy.model.frame import Frame
from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.waveform import Waveform


class Mistake(NamedTuple):
    kind: str  # of the warning that names it
    text: str


@dataclass(frozen=True)
class Description:
    base: Model  # the cell's own, but for conjugated covariances and another power
    pilots: np.ndarray  # (N, pilot_length), in order of id, with those of the silent UEs
    waveform: Waveform
    transposed: bool = False  # each block is to be transposed
    conjugated: bool = False  # the covariances have been
    power: float = 1.0  # that they have been multiplied by
    mistakes: tuple[Mistake, ...] = ()  # that it has undone, apart from the ranges of its offsets

    @classmethod
    def of(cls, model: Model, waveform: Waveform, pilot_length: int) -> "Description":
        """The silent UEs' pilots are zero."""
        pilots = np.zeros((len(model.every_id), pilot_length), complex)
        pilots[np.isin(model.every_id, model.ids)] = model.pilots[:, :pilot_length] * model.norms[:, None]
        return cls(model, pilots, waveform)

    @property
    def pilot_length(self) -> int:
        return int(self.pilots.shape[1])

    @cached_property
    def geometry(self) -> Geometry | None:
        return Geometry.of(self.waveform, self.pilot_length)

    @cached_property
    def model(self) -> Model:
        """Learned timings and a learned noise level are left out, since they may rest on the mistake."""
        base, rows = self.base, self.waveform.pilot_rows(self.pilot_length)
        pilots = np.pad(self.pilots[np.isin(base.every_id, base.ids)], ((0, 0), (0, rows - self.pilot_length)))
        norms = np.maximum(np.linalg.norm(pilots, axis=1), np.finfo(float).tiny)
        return replace(
            base,
            whitener=base.whitener if rows == base.pilot_length else replace(base.whitener, offset=None),
            pilots=pilots / norms[:, None],
            norms=norms,
            variances=self.power * base.variances * (norms / base.norms)[:, None] ** 2,
            timings=np.full_like(base.timings, np.nan),
            geometry=self.geometry,
            frame=Frame(self.waveform, self.pilot_length),
            learned_noise=None,
            warning=None,
        )

    def block(self, y: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(y.T if self.transposed else y)[: self.waveform.pilot_rows(self.pilot_length)]

    def without(self, mistake: Mistake, **changes: Any) -> "Description":
        return replace(self, mistakes=(*self.mistakes, mistake), **changes)

    def with_pilots(self, pilots: np.ndarray) -> "Description":
        """It shares this one's geometry, which takes longer to make than a block to solve."""
        found = replace(self, pilots=pilots)
        vars(found)["geometry"] = self.geometry
        return found

    def on_waveform(self, **changes: Any) -> "Description":
        """Its blocks keep their length."""
        waveform, rows = replace(self.waveform, **changes, block_length=None), self.waveform.rows(self.pilot_length)
        length = None if waveform.rows(self.pilot_length) == rows else rows
        return replace(self, waveform=replace(waveform, block_length=length))

    def with_conjugated_covariances(self) -> "Description":
        base, whitener = self.base, self.base.whitener
        own = np.flatnonzero(base.slots != SHARED)
        as_given = whitener.unwhitened_covariance(base.covariances(own, base.variances[own]))
        found = base.with_covariances(own, whitener.whitened_covariance(as_given.conj()))
        return replace(self, base=replace(found, mismatch=base.mismatch), conjugated=not self.conjugated)
