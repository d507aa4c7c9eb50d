"""Some blocks, and how well a description explains them: roughly by their subspaces, and exactly by their evidence."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from juicerx.errors import TooLarge
from juicerx.phy.checking.description import Description
from juicerx.phy.detection import ep
from juicerx.phy.detection.ep.effort import ordinary_work
from juicerx.phy.detection.ep.hypothesis import MANY
from juicerx.phy.detection.ep.matching import match, signal_subspace
from juicerx.phy.learning.snapshots import SURE
from juicerx.phy.model.problem import Problem

_MATCHED = 4  # blocks whose subspaces are used
_QUIET_SHARE = 0.1  # of a block's singular values, the smallest, that are taken to show its noise
_WIDEST = 5e8  # multiplications that an ordinary block may take in a wider range, unless the stated one takes half


class Solved(NamedTuple):
    evidence: float  # nats, over that of the whole block being noise
    convincing: bool  # few UEs leave only noise
    noise: float  # its variance
    offsets: dict[str, np.ndarray]  # of the UEs that are sure, by axis, in seconds and Hz


class Trials:
    """Work is counted as `ep` counts it, so that the same blocks always get the same verdict."""

    def __init__(self, stated: Description, blocks: Sequence[np.ndarray], most_work: float) -> None:
        self.blocks = blocks
        self.left = most_work
        self._widest = max(_WIDEST, 2 * work_of(stated))
        self._solved: dict[int, tuple[Description, list[Solved]]] = {}
        self._subspaces: dict[bool, list[np.ndarray]] = {}

    def affords(self, description: Description) -> bool:
        try:
            if geometry := description.geometry:
                geometry.check_size(len(description.pilots))
        except TooLarge:
            return False
        return work_of(description) <= min(self._widest, self.left)

    def match(self, description: Description) -> float:
        if description.transposed not in self._subspaces:
            whitener = description.model.whitener
            blocks = (whitener.whitened_block(description.block(y)) for y in self.blocks[:_MATCHED])
            self._subspaces[description.transposed] = [_subspace_of(y) for y in blocks]
        model, subspaces = description.model, self._subspaces[description.transposed]
        points = len(model.geometry.points) if model.geometry else 1
        self.left -= len(model.ids) * points * sum(subspace.size for subspace in subspaces)
        return float(np.mean([match(model.single_pilots, model.geometry, subspace) for subspace in subspaces]))

    def solved(self, description: Description, count: int) -> list[Solved]:
        """The first blocks, at whatever noise level fits each."""
        found = self._solved.setdefault(id(description), (description, []))[1]
        found += [self._solve(description, y) for y in self.blocks[len(found) : count]]
        return found[:count]

    def evidence(self, description: Description, count: int) -> float:
        """Per block."""
        return float(np.mean([one.evidence for one in self.solved(description, count)]))

    def _solve(self, description: Description, y: np.ndarray) -> Solved:
        problem = Problem.of(description.model.merged, description.block(y), None)
        found, work = ep.glance(problem)
        self.left -= work
        power = float(np.vdot(problem.y, problem.y).real) / y.size + 1e-30
        if found is None:
            return Solved(0.0, False, power * problem.unit, {})
        offsets = {}
        if (timing := found.problem.timing) and (modes := found.problem.row_modes):
            sure = modes.offsets[found.confidence > SURE]
            offsets = {axis.name: sure[:, n] / axis.radians for n, axis in enumerate(timing.geometry.axes)}
        evidence = max(found.evidence() + y.size * (1 + math.log(power)), 0.0)
        clean = len(found.posterior.rows) <= MANY * len(problem.y) and found.convincing()
        return Solved(evidence, clean, found.problem.noise * problem.unit, offsets)


def work_of(description: Description) -> float:
    """Of one ordinary block."""
    base = description.base
    rows = description.waveform.pilot_rows(description.pilot_length)
    return ordinary_work(len(base.ids), rows, base.whitener.dimensions, description.geometry)


def _subspace_of(y: np.ndarray) -> np.ndarray:
    """Only the directions that stand out. With few antennas, all of them may hold UEs."""
    powers = np.linalg.svd(y, compute_uv=False) ** 2
    noise = min(np.median(powers), _QUIET_SHARE * powers.mean()) / max(y.shape) + 1e-300
    found = signal_subspace(y, noise)
    return found[:, : max(np.count_nonzero(np.linalg.norm(found, axis=0) > 0.7), 1)]
