"""The loop that joins detection, channel estimation and decoding, after Bian, Mao and Zhang (arXiv:2107.05246).

1. Equalise the data, and decode each UE whose soft bits carry enough. Cancel the packets that are verified.
2. Estimate the channels and the noise again, with the symbols as further pilots.
3. When a round brings nothing new, drop the UEs that the data deny, and detect again without the delivered ones.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from juicerx.phy.detection.result import Detection
from juicerx.phy.packets import tracking
from juicerx.phy.packets.block import Block, Candidates
from juicerx.phy.packets.channels import Leftover, error_covariance, estimate
from juicerx.phy.packets.demapper import Demapped
from juicerx.phy.packets.equaliser import Equaliser, Outputs, demapped, refit_sites
from juicerx.phy.packets.verification import decoded

LIKELY = 0.3  # confidence from which a UE is a candidate at first
_POSSIBLE = 0.03  # and once the loop has stalled
_MOST_ROUNDS = 24
_PASSES = 3  # of the equaliser on one estimate of the channels, and more while they deliver
_PROGRESS = 0.01  # of the undelivered UEs' coded bits: the information that a round must add
_RETRY = 0.02  # of its coded bits, which a UE must have gained to be decoded again
_MOST_SIBLINGS = 32  # on one pilot, whose scrambling is tried
_SAME_PILOT = 0.999  # correlation
_MOST_ENTRIES = 2e7  # in the equaliser's matrices, which bounds the candidates
_MOST_CANDIDATES = 400

Detector = Callable[[np.ndarray], Detection]  # of pilot rows in the user's coordinates


class Loop:
    def __init__(self, block: Block, first: Detection, least: float) -> None:
        """A UE stays a candidate while its confidence is above `least`."""
        self.block, self.first, self.code, self.least = block, first, block.code, min(least, _POSSIBLE)
        rows = np.union1d(first.fit.rows, np.flatnonzero(first.confidence > min(least, LIKELY)))
        rows = rows[first.confidence[rows] > 0]
        self.ues = block.candidates(first.problem, self._likeliest(rows, first.confidence, 0))
        self.covariances: np.ndarray | None = None  # of the symbols
        self.leftover = Leftover(block.y, 1.0, np.zeros((0, block.y.shape[1])))
        self.denied: dict[int, float] = {}  # the confidences of the UEs that were dropped
        self._searched_at = -1  # how many UEs were sure when the pilots were last searched

    def run(self, detector: Detector) -> None:
        self._start()
        for _ in range(_MOST_ROUNDS):
            advanced = len(self.ues) > 0 and self._round()
            if not self.block.problem.time_limit.allows_more() if advanced else not self._widen(detector):
                break
        if self.block.geometry and len(self.ues):
            self._estimate()

    def llrs(self) -> np.ndarray:
        """Of the bits as they were sent. No UE's own packet goes into its own."""
        if not len(self.ues):
            return np.zeros((0, self.block.packet.coded_bits))
        return self._demapped(self._equaliser().outputs(self.ues)).llrs

    @property
    def explains_all(self) -> bool:
        """Whether verified packets leave only noise."""
        at_level = self.leftover.level == 1 or not self.block.problem.noise_known
        return bool(len(self.ues) and self.ues.delivered.all() and at_level and not len(self.leftover.peaks))

    @property
    def confidence(self) -> np.ndarray:
        """Of each candidate: the odds of its signal, at the channel that was fitted, less the price of that fit."""
        block, ues, prior = self.block, self.ues, self.block.problem.prior
        if ues.delivered.all():
            return np.ones(len(ues))
        rows = slice(block.pilot_length)
        own = block.signatures(ues)[:, :, rows].mT @ ues.channels
        pilots = np.sum((own.conj() * (own + 2 * self.leftover.residual[rows])).real, axis=(1, 2)) / self.leftover.level
        priors = ues.variances[:, None] * ues.weights[:, :, None] + 1e-30
        modes = block.problem.model.modes_of(
            np.repeat(ues.rows, priors.shape[1]), ues.channels.reshape(-1, priors.shape[2])
        )
        prices = np.abs(modes.reshape(priors.shape)) ** 2 / priors + np.log(priors / (ues.errors + 1e-30))
        odds = np.log(prior.odds[np.count_nonzero(ues.delivered)] * prior.tilts[ues.rows])
        return np.where(ues.delivered, 1.0, expit(odds + pilots + ues.log_ratios - prices.sum(axis=(1, 2))))

    def _start(self) -> None:
        """Fresh UEs get their channels from the pilot rows. What the data rows then leave is not yet noise."""
        if len(self.ues):
            found = estimate(self.block, self.ues, self.covariances, self.leftover.level)
            self.leftover = Leftover(found.residual, self.leftover.level, found.peaks[:0])

    def _round(self) -> bool:
        """Returns whether another may bring more."""
        ues = self.ues
        before, delivered = ues.information.copy(), np.count_nonzero(ues.delivered)
        equaliser = self._equaliser()
        passes = 0
        while passes < _PASSES and not ues.delivered.all():
            outputs = equaliser.outputs(ues)
            if passes == 0 and tracking.acquire(self.block, ues, outputs):
                equaliser = self._equaliser()
            found = self._demapped(outputs)
            ues.information = found.information
            passes = 1 if self._deliver(outputs, found) else passes + 1
            self.covariances = refit_sites(ues, outputs, found)
        self._estimate()
        waiting = ~ues.delivered
        gain = np.sum((ues.information - before)[waiting])
        enough = _PROGRESS * self.block.packet.coded_bits * np.count_nonzero(waiting)
        return bool(waiting.any() and (np.count_nonzero(ues.delivered) > delivered or gain > enough))

    def _equaliser(self) -> Equaliser:
        return Equaliser(self.block, self.ues, self.leftover.covariance + error_covariance(self.block, self.ues))

    def _demapped(self, outputs: Outputs) -> Demapped:
        return demapped(self.block, outputs.values, outputs.noises)

    def _estimate(self) -> None:
        block, ues = self.block, self.ues
        if block.geometry:
            tracking.refine(block, ues, self.leftover.level)
        self.leftover = estimate(block, ues, None if ues.delivered.all() else self.covariances, self.leftover.level)

    def _deliver(self, outputs: Outputs, found: Demapped) -> bool:
        """Returns whether any packet was."""
        block, ues, code = self.block, self.ues, self.code
        if code is None:
            return False
        least = np.maximum(code.payload_bits, ues.tried_at + _RETRY * block.packet.coded_bits)
        places = np.flatnonzero(~ues.delivered & (found.information > least))
        if not len(places):
            return False
        ues.tried_at[places] = found.information[places]
        result = decoded(
            code, found.llrs[places], block.problem.model.ids[ues.rows[places]], block.packet.scrambling_id or 0
        )
        self._take(places[result.verified], result.payloads[result.verified], result.bits[result.verified])
        if self.first.groups is not None:
            for place in places[~result.verified]:
                self._try_siblings(place, outputs)
        return bool(ues.delivered[places].any())

    def _take(self, places: np.ndarray, payloads: np.ndarray, bits: np.ndarray) -> None:
        ues = self.ues
        ues.symbols[places] = ues.site_means[places] = self.block.constellation.symbols(bits)
        ues.site_variances[places] = 0
        ues.delivered[places] = True
        ues.payloads[places] = payloads

    def _siblings(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The UEs on this one's pilot that are no candidates, and the phases of their pilots over its."""
        pilots = self.block.problem.model.pilots
        phases = pilots @ pilots[row].conj()
        rows = np.setdiff1d(np.flatnonzero(np.abs(phases) > _SAME_PILOT), self.ues.rows)
        rows = rows[np.argsort(-self.first.confidence[rows], kind="stable")[:_MOST_SIBLINGS]]
        return rows, phases[rows]

    def _try_siblings(self, place: int, outputs: Outputs) -> None:
        """If the packet has the scrambling of another UE on the same pilot, that one takes this one's place."""
        block, ues = self.block, self.ues
        assert self.code is not None
        rows, phases = self._siblings(ues.rows[place])
        if not len(rows):
            return
        others = block.candidates(block.problem, rows)
        scales = phases * ues.amplitudes[place] / others.amplitudes
        found = demapped(
            block, scales[:, None] * outputs.values[place], np.abs(scales[:, None]) ** 2 * outputs.noises[place]
        )
        result = decoded(self.code, found.llrs, block.problem.model.ids[rows], block.packet.scrambling_id or 0)
        for one in np.flatnonzero(result.verified)[:1]:
            self.denied[ues.rows[place]] = 0.0
            if block.problem.model.gains[rows[one]]:
                ues.variances[place] = others.variances[one]
            ues.rows[place], ues.pilots[place], ues.amplitudes[place] = (
                rows[one],
                others.pilots[one],
                others.amplitudes[one],
            )
            ues.channels[place] *= phases[one].conjugate()
            self._take(np.array([place]), result.payloads[[one]], result.bits[[one]])

    def _widen(self, detector: Detector) -> bool:
        """Returns whether the candidates have changed."""
        block, ues = self.block, self.ues
        confidence = self.confidence
        kept = confidence > self.least
        self.denied.update(zip(ues.rows[~kept].tolist(), confidence[~kept].tolist(), strict=True))
        sure = ues.delivered if self.code else confidence > 0.99
        unexplained = (
            len(self.leftover.peaks) or (self.leftover.level > 1 and block.problem.noise_known) or not sure.all()
        )
        found = self.first
        if unexplained and np.count_nonzero(sure) > max(self._searched_at, 0):
            if not block.problem.time_limit.allows_more():
                return False
            self._searched_at = np.count_nonzero(sure)
            found = detector(self._pilot_rows_without(ues.part(sure)))
            rows = np.flatnonzero(found.confidence > _POSSIBLE)
            again = np.intersect1d(rows, ues.rows[sure]) if self.first.groups is not None else []
            rows = np.concatenate([rows, *(self._siblings(row)[0][:1] for row in again)])
        else:
            rows = np.setdiff1d(np.flatnonzero(found.confidence > _POSSIBLE), list(self.denied))
        rows = self._likeliest(np.setdiff1d(rows, ues.rows), found.confidence, np.count_nonzero(kept))
        if kept.all() and not len(rows):
            return False
        self.ues = ues.part(kept).joined(block.candidates(found.problem, rows))
        if self.covariances is not None:
            self.covariances = np.pad(self.covariances[:, kept][:, :, kept], ((0, 0), (0, len(rows)), (0, len(rows))))
        self._start()
        return True

    def _pilot_rows_without(self, ues: Candidates) -> np.ndarray:
        block = self.block
        rows = slice(len(block.problem.y))
        left = block.y[rows] - np.tensordot(block.signatures(ues)[:, :, rows], ues.channels, ([0, 1], [0, 1]))
        return block.as_received(left)

    def _likeliest(self, rows: np.ndarray, confidence: np.ndarray, taken: int) -> np.ndarray:
        """As many as there is room for."""
        bins = len(self.block.y) if self.block.geometry else 1
        room = max(int(min((_MOST_ENTRIES / bins) ** 0.5, _MOST_CANDIDATES)) - taken, 0)
        return rows if len(rows) <= room else np.sort(rows[np.argsort(-confidence[rows], kind="stable")[:room]])
