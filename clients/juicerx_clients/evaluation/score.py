"""Miss rate, false-alarm rate, NMSE, the paper's SRR and packet loss, from the truth and a receiver's replies."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from juicerx import InvalidInput, Reception
from juicerx.seam.inputs import checks
from juicerx_clients.evaluation.given import LARGEST_ID, checked_bits, checked_ids, checked_rows, member_of
from juicerx_clients.evaluation.packet_score import BitCount, PacketCount, data_summary
from juicerx_clients.simulator import Block


@dataclass(frozen=True)
class BlockScore:
    transmissions: int
    misses: int
    false_alarms: int
    squared_error: float  # of the channel estimates; this and the energy are 0 if the true channels are not known
    energy: float  # of the true channels
    silences: int | None = None  # registered UEs that did not send, if their number is known
    data: PacketCount | BitCount | None = None

    @property
    def recovery(self) -> float:
        """hits / (misses + false alarms + K), or 1 for a silent block that was answered with silence."""
        whole = self.misses + self.false_alarms + self.transmissions
        return (self.transmissions - self.misses) / whole if whole else 1.0


@dataclass
class Score:
    """How one receiver did over a run of blocks: make a `Score(ues=N)`, `compare` each reply, and read the `summary`.

    `ues` is the number of registered UEs, which only the false-alarm rate needs. Set it anew if UEs join or leave.
    """

    blocks: list[BlockScore] = field(default_factory=list, repr=False)
    ues: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.blocks, list):
            raise InvalidInput("ues", f"got {checks.show(self.blocks)} by position; expected Score(ues=...)")
        if self.ues is not None:
            self.ues = checks.integer("ues", self.ues, 1, LARGEST_ID)

    @classmethod
    def pooled(cls, scores: Iterable["Score"]) -> "Score":
        """The blocks of several runs, as one."""
        return cls([block for score in scores for block in score.blocks])

    @property
    def transmissions(self) -> int:
        return sum(block.transmissions for block in self.blocks)

    def compare(
        self,
        reply: Any,
        active: ArrayLike,
        channels: ArrayLike | None = None,
        *,
        payloads: ArrayLike | None = None,
        bits: ArrayLike | None = None,
    ) -> None:
        """Score one block's reply against the truth.

        reply:    a `Reception` or `Reply`, the service's JSON as a dict, or any object or dict with the ids `active`
                  and, for the NMSE, their `channels`
        active:   the ids of the UEs that did send, in any order
        channels: their effective channels, (K, M), in that order and in the units of y. On an OFDM grid they may be
                  (K, pilot_length, M), and are then compared with the reply's `responses`.
        payloads: what they sent, (K, payload_bits), to be compared with the reply's `delivered` and `payloads`
        bits:     in place of those where there is no code, to be compared with the signs of its `llrs`
        """
        sent, found = checked_ids("active", active), checked_ids("reply.active", member_of(reply, "active"))
        data = _given_count(reply, sent, found, payloads, bits)
        if channels is None:
            return self._add(sent, found, self.ues, None, data)
        true = checked_rows("channels", channels, len(sent))
        on_grid = true.ndim == 3
        name = "responses" if on_grid else "channels"
        estimates = checked_rows(f"reply.{name}", member_of(reply, name), len(found))
        if len(sent) and len(found) and estimates.shape[1:] != true.shape[1:]:
            expected = f"{(len(sent), *estimates.shape[1:])}, to match the reply's {name}"
            raise InvalidInput("channels", f"got shape {true.shape}; expected {expected}")
        self._add(sent, found, self.ues, (true, estimates), data)

    def add_answer(self, truth: Block, found: Reception) -> None:
        """Score the reply to a simulated block: by its responses, if it has them, and with its data."""
        self.add(truth, found.active, found.channels if found.responses is None else found.responses, found)

    def add(self, truth: Block, active: np.ndarray, channels: np.ndarray, reply: Reception | None = None) -> None:
        """Score the ids and estimates found in a simulated block: (K, M), or (K, pilot_length, M) on an OFDM grid.

        The block's data are scored if there is a `reply`.
        """
        true = truth.responses if truth.responses is not None and np.ndim(channels) == 3 else truth.channels
        estimates = np.reshape(channels, (len(active), *true.shape[1:]))
        data = None if reply is None else _simulated_count(truth, reply)
        self._add(truth.active, active, self.ues or truth.registered, (true, estimates), data)

    def recoveries(self) -> np.ndarray:
        return np.array([block.recovery for block in self.blocks])

    def summary(self) -> dict[str, float | None]:
        """The counts of `blocks`, `transmissions`, `misses` and `false_alarms`, and these measures.

        miss_rate:        misses per transmission
        false_alarm_rate: false alarms per silent UE and block
        nmse_db:          summed squared error over summed energy; also under the paper's name, `nase_db`
        srr:              the mean over blocks of hits / (misses + false alarms + K)

        Blocks with payloads add the counts of `packets`, `lost_packets` and `false_packets`, and `packet_loss`. Those
        with uncoded data add `bits`, `bit_errors` and `bit_error_rate`.

        A measure is None if it has nothing to rest on. So is the NMSE of estimates that are exact.
        """
        misses = sum(block.misses for block in self.blocks)
        false_alarms = sum(block.false_alarms for block in self.blocks)
        silences = [block.silences for block in self.blocks if block.silences is not None]
        countable = len(silences) == len(self.blocks) and any(silences)
        squared_error = np.sum([block.squared_error for block in self.blocks])
        energy = np.sum([block.energy for block in self.blocks])
        nmse_db = 10 * math.log10(squared_error / energy) if energy and squared_error else None
        return {
            "blocks": len(self.blocks),
            "transmissions": self.transmissions,
            "misses": misses,
            "false_alarms": false_alarms,
            "srr": float(self.recoveries().mean()) if self.blocks else None,
            "nase_db": nmse_db,
            "miss_rate": misses / self.transmissions if self.transmissions else None,
            "false_alarm_rate": false_alarms / sum(silences) if countable else None,
            "nmse_db": nmse_db,
        } | data_summary([block.data for block in self.blocks])

    def _add(
        self,
        sent: np.ndarray,
        found: np.ndarray,
        ues: int | None,
        channels: tuple[np.ndarray, np.ndarray] | None,
        data: PacketCount | BitCount | None,
    ) -> None:
        """`channels` are the true and the estimated. A miss or a false alarm counts its whole row as error."""
        hits, true_rows, found_rows = np.intersect1d(sent, found, assume_unique=True, return_indices=True)
        if ues is not None and (named := len(sent) + len(found) - len(hits)) > ues:
            raise InvalidInput("ues", f"got {ues}, but one block names {named} UEs; expected the number registered")
        squared_error = energy = 0.0
        if channels:
            true, estimates = channels
            errors = np.array(estimates, complex)
            if len(hits):
                errors[found_rows] -= true[true_rows]
            squared_error, energy = _energy(errors) + _energy(np.delete(true, true_rows, axis=0)), _energy(true)
        silences = None if ues is None else ues - len(sent)
        misses, false_alarms = len(sent) - len(hits), len(found) - len(hits)
        self.blocks.append(BlockScore(len(sent), misses, false_alarms, squared_error, energy, silences, data))


def _simulated_count(truth: Block, reply: Reception) -> PacketCount | BitCount | None:
    """A reply without packets has lost them all. One that names UEs and has no LLRs was not asked for their bits."""
    if truth.payloads is not None:
        if reply.delivered is None or reply.payloads is None:
            return PacketCount(len(truth.active), len(truth.active), 0)
        delivered = reply.delivered
        return PacketCount.of(truth.active, truth.payloads, reply.active[delivered], reply.payloads[delivered])
    if truth.bits is None or (reply.llrs is None and len(reply.active)):
        return None
    return BitCount.of(truth.active, truth.bits, reply.active, truth.bits[:0] if reply.llrs is None else reply.llrs)


def _given_count(
    reply: Any, sent: np.ndarray, found: np.ndarray, payloads: ArrayLike | None, bits: ArrayLike | None
) -> PacketCount | BitCount | None:
    """A reply that names nobody needs no further members."""

    def member(name: str) -> Any:
        return member_of(reply, name) if len(found) else []

    if payloads is None and bits is None:
        return None
    if payloads is not None and bits is not None:
        raise InvalidInput("bits", "got them beside payloads; expected payloads with a code, or bits without one")
    if bits is None:
        name, true = "payloads", checked_bits("payloads", payloads, len(sent))
        answers = checked_bits("reply.payloads", member("payloads"), len(found))
    else:
        name, true = "bits", checked_bits("bits", bits, len(sent))
        answers = checked_rows("reply.llrs", member("llrs"), len(found)).real
    if len(sent) and len(found) and true.shape[1:] != answers.shape[1:]:
        expected = f"{(len(sent), *answers.shape[1:])}, to match the reply"
        raise InvalidInput(name, f"got shape {true.shape}; expected {expected}")
    if bits is not None:
        return BitCount.of(sent, true, found, answers)
    delivered = checked_bits("reply.delivered", member("delivered"), len(found)).ravel() == 1
    if len(delivered) != len(found):
        raise InvalidInput("reply.delivered", f"got {len(delivered)} values; expected one for each active UE")
    return PacketCount.of(sent, true, found[delivered], answers[delivered])


def _energy(array: np.ndarray) -> float:
    return float(np.vdot(array, array).real)
