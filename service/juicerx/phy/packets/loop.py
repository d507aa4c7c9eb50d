"""The loop that joins detection, channel estimation and decoding. Bian, Mao and Zhang (arXiv:2107.05246) join them too.

A *round* equalises the data, decodes and cancels what it can, and estimates the channels and the noise again. When
rounds bring nothing new, the first of these steps that changes anything starts them again:

    1. Drop the UEs that the data deny, and detect again in the pilot rows without the delivered ones.
    2. Take the packets that have only the last margin.
    3. Withdraw the packets that their soft bits now contradict, once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.result import Detection
from juicerx.phy.kernels.records import SHARED
from juicerx.phy.packets import delivery, tracking
from juicerx.phy.packets.activity import evidence_of
from juicerx.phy.packets.block import Block
from juicerx.phy.packets.channels import Leftover, estimate, estimate_from_pilots
from juicerx.phy.packets.demapper import Demapped
from juicerx.phy.packets.equaliser import Outputs, demapped, equaliser_for, refit_sites
from juicerx.phy.packets.verification import CLEAR_MARGIN, LAST_MARGIN, margin_beyond_doubt

# Confidences.
_LIKELY = 0.3  # from which a UE is a candidate at first
_POSSIBLE = 0.03  # and once the rounds have stalled
_SURE = 0.99  # from which one counts as delivered where there is no code

_MOST_ROUNDS = 40  # 36 UEs on 20 pilot symbols take up to 30
_PASSES = 2  # of the equaliser on one estimate of the channels, after the last that delivered
_PROGRESS = 0.01  # of the undelivered UEs' coded bits: the information that a round must add
_MOST_CANDIDATES = 400
_MOST_ENTRIES = 4e6  # in the equaliser's matrices, of which a dispersive channel has one per row

Detector = Callable[[np.ndarray, float], Detection]  # takes pilot rows as received, and the share of active UEs


class Start(NamedTuple):
    """What the pilots have shown."""

    detection: Detection
    rows: np.ndarray  # of the active UEs
    channels: np.ndarray  # their estimate and its errors, as in a `Fit`
    errors: np.ndarray

    @classmethod
    def of(cls, detection: Detection) -> "Start":
        fit = detection.fit
        return cls(detection, fit.rows, fit.row_fit.channels, fit.row_fit.mode_errors)


class Loop:
    def __init__(self, block: Block, start: Start, min_confidence: float) -> None:
        self.block, self.first = block, start.detection
        self.leftover = Leftover()
        self.denied: dict[int, float] = {}  # the confidences of the UEs that were dropped, by row
        self._least = min(min_confidence, _POSSIBLE)  # confidence at which a candidate is dropped
        self._covariances: np.ndarray | None = None  # of the symbols
        self._searched_at = 0  # how many UEs were delivered when the pilots were last searched
        self._has_withdrawn = False

        confidence = self.first.confidence
        likely = confidence > min(min_confidence, _LIKELY)
        likely[start.rows] = confidence[start.rows] > 0  # where a pilot is shared, its likeliest sender
        rows = self._likeliest(np.flatnonzero(likely), confidence, 0)
        self.ues = block.candidates(self.first.problem, rows)
        if block.geometry is None and np.array_equal(rows, start.rows):
            self.ues.channels[:, 0], self.ues.errors[:, 0] = start.channels, start.errors
        elif len(rows):
            estimate_from_pilots(block, self.ues, block.y)

    @property
    def explains_all(self) -> bool:
        """Whether verified packets leave only noise."""
        return len(self.ues) > 0 and self._leaves_noise and bool(self.ues.delivered.all())

    @property
    def confidence(self) -> np.ndarray:
        """Of each candidate. Data say only that someone sent, so they seldom raise what the pilots said of it.

        With a code, only its packet does. Without one, the data do if there is no sign of a stranger or a sibling.
        """
        ues, first = self.ues, self.first
        sent, told_apart = evidence_of(self.block, ues, self.leftover.level)
        most = np.maximum(first.confidence[ues.rows], ues.delivered)
        has_cell_s_noise = first.stated is None and first.problem.noise_known and self._leaves_noise
        if self.block.code is None and has_cell_s_noise:
            most = np.maximum(most, told_apart if first.groups is None else told_apart * (first.groups[ues.rows] < 0))
        return np.minimum(sent, most)

    def run(self, detector: Detector) -> None:
        """Under a deadline, only one pass of the equaliser and one estimate are certain."""
        time_limit = self.block.problem.time_limit
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            advanced = len(self.ues) > 0 and self._round()
            if not rounds_left or self._is_finished() or not time_limit.allows_more():
                break
            if not (advanced or self._widen(detector) or self._reconsider()):
                break
        if self.block.geometry and len(self.ues):  # the offsets and the channels depend on each other
            self._estimate()

    def llrs(self) -> np.ndarray:
        """Of the bits as they were sent. No UE's own packet goes into its own."""
        return self._look()[1].llrs if len(self.ues) else np.zeros((0, self.block.packet.coded_bits))

    @property
    def _leaves_noise(self) -> bool:
        return self.leftover.peaks is None and (self.leftover.level == 1 or not self.block.problem.noise_known)

    def _is_finished(self) -> bool:
        if not (self.explains_all and (code := self.block.code)):
            return False
        least = margin_beyond_doubt(code.payload_bits, self.block.packet.coded_bits)
        return bool(self.ues.margins.min() > least) and not len(self._overlooked())

    def _round(self) -> bool:
        """Returns whether another may bring more."""
        block, ues = self.block, self.ues
        before, delivered = ues.information, np.count_nonzero(ues.delivered)
        equaliser = equaliser_for(block, ues, self.leftover)
        passes = 0
        while passes < _PASSES and not ues.delivered.all():
            outputs = equaliser.outputs(ues)
            if passes == 0 and tracking.acquire(block, ues, outputs):
                equaliser = equaliser_for(block, ues, self.leftover)
            found = demapped(block, outputs.values, outputs.noises * ~ues.delivered[:, None])
            ues.log_ratios, ues.information = found.log_ratios, found.information
            passes = 1 if self._deliver(outputs, found, CLEAR_MARGIN) else passes + 1
            self._covariances = None if ues.delivered.all() else refit_sites(ues, outputs, found)
            if not (ues.delivered.all() or block.problem.time_limit.allows_more()):
                break
        self._estimate()
        if not (waiting := ~ues.delivered).any():
            return False
        enough = _PROGRESS * block.packet.coded_bits * np.count_nonzero(waiting)
        return bool(np.count_nonzero(ues.delivered) > delivered or np.sum((ues.information - before)[waiting]) > enough)

    def _deliver(self, outputs: Outputs, found: Demapped, margin: float) -> bool:
        """Returns whether any packet was."""
        block, ues = self.block, self.ues
        if block.code is None:
            return False
        tried = delivery.deliver(block, ues, found, margin)
        if self.first.groups is not None:
            for place in tried[~ues.delivered[tried]]:
                self.denied[ues.rows[place]] = 0.0  # which counts only if a sibling takes its place
                delivery.try_siblings(block, ues, place, outputs, self.first.confidence)
        return bool(ues.delivered[tried].any())

    def _estimate(self) -> None:
        block, ues, level = self.block, self.ues, self.leftover.level
        if block.geometry:
            tracking.refine(block, ues, level)
        self.leftover = estimate(block, ues, None if ues.delivered.all() else self._covariances, level)

    def _look(self) -> tuple[Outputs, Demapped]:
        outputs = equaliser_for(self.block, self.ues, self.leftover).outputs(self.ues)
        return outputs, demapped(self.block, outputs.values, outputs.noises)

    def _widen(self, detector: Detector) -> bool:
        """Step 1. After a new detection the undelivered UEs start afresh, since they may have settled on a mixture."""
        block, ues = self.block, self.ues
        confidence = evidence_of(block, ues, self.leftover.level).sent
        kept = confidence > self._least
        self.denied.update(zip(ues.rows[~kept].tolist(), confidence[~kept].tolist(), strict=True))
        sure = ues.delivered if block.code else confidence > _SURE
        count = int(np.count_nonzero(sure))
        if count > self._searched_at and not (self._leaves_noise and sure[kept].all()):
            self._searched_at = count
            left = (block.y - block.signal(ues.part(sure)))[: len(block.problem.y)]
            found = detector(block.as_received(left), count / (len(self.first.confidence) + 1))
            rows = np.setdiff1d(np.union1d(self._senders_in(found, sure), ues.rows[kept]), ues.rows[sure])
            kept = sure
        else:
            found, rows = self.first, self._overlooked()
        detected = np.maximum(found.confidence, self.first.confidence)
        new = block.candidates(found.problem, self._likeliest(rows, detected, int(np.count_nonzero(kept))))
        if kept.all() and not len(new):
            return False
        old = ues.part(kept)
        if len(new):
            estimate_from_pilots(block, new, block.y - block.signal(old))
            self.leftover = Leftover()
        self.ues = old.joined(new)
        return True

    def _senders_in(self, found: Detection, sure: np.ndarray) -> np.ndarray:
        """If a delivered UE's pilot is still heard, another UE has sent it too."""
        rows = np.union1d(found.fit.rows, np.flatnonzero(_possible(found)))
        again = np.intersect1d(rows, self.ues.rows[sure]) if self.first.groups is not None else rows[:0]
        others = [delivery.siblings(self.block, self.ues, row, found.confidence)[0][:1] for row in again]
        return np.concatenate([rows, *others])

    def _overlooked(self) -> np.ndarray:
        """The UEs that the pilots thought possible, and that have never been candidates."""
        possible = _possible(self.first)
        possible[self.ues.rows] = possible[list(self.denied)] = False
        return np.flatnonzero(possible)

    def _reconsider(self) -> bool:
        """Steps 2 and 3."""
        block, ues = self.block, self.ues
        if block.code is None or not len(ues):
            return False
        outputs, found = self._look()
        ues.tried_at[:] = 0
        if self._deliver(outputs, found, LAST_MARGIN):
            return True
        if self._has_withdrawn or not (chosen := delivery.contradicted(block, ues, found)).any():
            return False
        self._has_withdrawn = True
        delivery.withdraw(ues, chosen)
        return True

    def _likeliest(self, rows: np.ndarray, confidence: np.ndarray, taken: int) -> np.ndarray:
        """As many as there is room for. UEs on one pilot with no covariances would stay alike, so one stands in."""
        model = self.block.problem.model
        rows = rows[np.argsort(-confidence[rows], kind="stable")]
        if model.pilot_groups is not None:
            kinds = np.where(model.slots[rows] == SHARED, -1 - model.pilot_groups[rows], rows)
            rows = rows[np.sort(np.unique(kinds, return_index=True)[1])]
        bins = len(self.block.y) if self.block.geometry and self.block.geometry.delay_axis else 1
        room = max(min(int((_MOST_ENTRIES / bins) ** 0.5), _MOST_CANDIDATES) - taken, 0)
        return np.sort(rows[:room])


def _possible(detection: Detection) -> np.ndarray:
    """On a shared pilot, only the likely UEs. The others would split a channel, and their scrambling is tried."""
    shared = detection.groups is not None and detection.problem.model.geometry is None and detection.groups >= 0
    return detection.confidence > np.where(shared, _LIKELY, _POSSIBLE)
