"""What a run over a recording came to."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from juicerx.seam.codec import kind_of
from juicerx_clients import terminal
from juicerx_clients.client import Reply
from juicerx_clients.evaluation.score import Score
from juicerx_clients.recordings.layout import Stack
from juicerx_clients.recordings.replay import DAMAGED
from juicerx_clients.recordings.truth import Truth

_MEASURES = {
    "miss_rate": "miss rate {:.3g}",
    "false_alarm_rate": "false-alarm rate {:.3g}",
    "nmse_db": "NMSE {:.1f} dB",
}
_NO_FAULT_OF_THE_CELL = {"shared pilot", "deadline", "antenna", "no signal", DAMAGED}  # kinds that `check` cannot cure
_MANY = 1 / 3  # of the blocks. A wrong description shows in most, and a passing interferer or a burst in few.


@dataclass
class Summary:
    blocks: Stack
    truth: Truth | None
    detections: int = 0
    packets: int | None = None  # that were delivered, if the replies have any to deliver
    misfits: int = 0  # blocks with a warning that a wrong description could cause
    one_below: int = 0  # detections whose id is one less than a true one
    warnings: Counter[str] = field(default_factory=Counter)  # by kind
    examples: dict[str, str] = field(default_factory=dict)  # the first warning of each kind
    score: Score = field(default_factory=Score)  # of the blocks that are not damaged

    def counted(self, replies: Iterable[Reply]) -> Iterator[Reply]:
        """The same replies, counted as they pass."""
        for reply, number in zip(replies, self.blocks.numbers, strict=True):
            self.detections += len(reply.active)
            if reply.delivered is not None:
                self.packets = (self.packets or 0) + int(reply.delivered.sum())
            self.misfits += not _NO_FAULT_OF_THE_CELL.issuperset(map(kind_of, reply.warnings))
            for warning in reply.warnings:
                kind = kind_of(warning)
                self.warnings[kind] += 1
                self.examples.setdefault(kind, f"block {reply.index} does: {warning}")
            if self.truth and DAMAGED not in map(kind_of, reply.warnings):
                sent = self.truth.block(number)
                self.score.add(sent, reply.active, reply.channels, reply)
                self.one_below += len(set(reply.active + 1) & set(sent.active))
            yield reply

    @property
    def calls_for_a_check(self) -> bool:
        return self.misfits > _MANY * self.blocks.count

    @property
    def truth_counts_from_one(self) -> bool:
        """Whether most detections are wrong, and would be right with the next id."""
        wrong = self.score.summary()["false_alarms"] if self.truth else 0
        return 2 * min(self.one_below, wrong or 0) > self.detections

    def as_document(self) -> dict[str, Any]:
        totals: dict[str, Any] = {"blocks": self.blocks.count, "detections": self.detections, "warnings": self.warnings}
        totals |= {} if self.packets is None else {"packets": self.packets}
        totals |= self.blocks.clock.as_document() if self.blocks.clock else {}
        return totals | ({"score": self.score.summary()} if self.truth else {})

    def remarks(self) -> list[str]:
        """A line per kind of warning, and those for the clock, the packets and the score."""
        lines = [f"{self.warnings[kind]} block(s) warn as {example}" for kind, example in self.examples.items()]
        if self.blocks.clock:
            lines.append(str(self.blocks.clock))
        if self.packets is not None:
            lines.append(f"{self.packets} packet(s) were decoded and verified")
        if self.truth:
            score = self.score.summary()
            measures = [text.format(score[key]) for key, text in _MEASURES.items() if score[key] is not None]
            lines.append(
                f"Against {self.truth.label}, over {score['blocks']} blocks: {score['misses']} of "
                f"{score['transmissions']} transmissions missed, {score['false_alarms']} false alarm(s)"
                + "".join(f", {measure}" for measure in measures)
            )
            if totals := terminal.data_totals(score):
                lines.append(f"Against the true data: {totals}")
        return lines
