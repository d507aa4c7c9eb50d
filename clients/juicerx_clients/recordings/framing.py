"""Where the blocks lie in a continuous capture."""

import bisect
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from juicerx import InvalidInput
from juicerx.seam.inputs import checks
from juicerx_clients.recordings.arrivals import Pilots
from juicerx_clients.recordings.captures import Annotation, Capture
from juicerx_clients.recordings.clock import find_clock
from juicerx_clients.recordings.layout import Stack
from juicerx_clients.recordings.resampling import at_times

_LONGEST_PERIOD = 2**62  # so that a sample's index fits int64
_MOST_LOST_BLOCKS = 1000  # in a row that still get an empty reply each; a radio that paused may skip billions
_MOST_SEARCHED = 100  # times the recorded samples, since a search also steps through the lost ones
_FEWEST_IN_A_RHYTHM = 3  # any two marks are evenly spaced


@dataclass(frozen=True)
class Framing:
    """Cuts `capture` into blocks of `length` samples. `label` names the file in errors and notes."""

    label: str
    capture: Capture
    length: int
    note: Callable[[str], None]
    data_rows: int = 0  # of that length, at its end

    def periodic(self, offset: int = 0, period: int | None = None) -> Stack:
        """Lost samples count toward the period, so each block keeps its place and its index."""
        period = self._checked(period)
        starts = range(offset, self.capture.length - self.length + 1, period)
        if not starts:
            expected = f"a block of {self.length} from sample {offset}"
            raise InvalidInput(self.label, f"got {self.capture.length} samples; expected {expected}")
        left = self.capture.length - starts[-1] - period
        if 0 < left < self.length:
            self.note(f"{self.label}: it ends {left} samples into a block, which is left out. Is it truncated?")
        indices = self._outside_long_gaps(starts)
        return self._stack(starts if indices is None else [starts[index] for index in indices], indices)

    def searched(self, pilots: Pilots, period: int | None = None) -> Stack:
        """Where the pilots are found, and resampled to the UEs' clock."""
        if not (pilots.waveform.is_synchronised or pilots.waveform.sample_rate):
            got = "auto for a cell whose rows lie on an OFDM grid"
            raise InvalidInput("--offset", f"got {got}; expected a number, or a cell of consecutive samples")
        if self.capture.length > _MOST_SEARCHED * sum(map(len, self.capture.segments)) > 0:
            raise InvalidInput("--offset", "got auto for a capture that has lost nearly all samples; expected a number")
        clock = find_clock(self.label, self.capture, pilots, self.length, self._checked(period), self.note)
        rows = np.arange(self.length) * (1 + clock.drift)

        def read(first: int, stop: int) -> np.ndarray:
            return np.stack([at_times(self.capture, start + rows) for start in clock.starts[first:stop]])

        return Stack(len(clock.starts), self.length, self.capture.channels, read, None, self.data_rows, clock)

    def _checked(self, period: int | None) -> int:
        return checks.integer("--period", self.length if period is None else period, self.length, _LONGEST_PERIOD)

    def labelled(self, wanted: str) -> Stack:
        chosen = [mark for mark in self.capture.annotations if mark.label == wanted]
        if not chosen:
            raise self._no_annotation(f"labelled {wanted!r}")
        return self._at(chosen)

    def as_stated(self) -> Stack:
        """By the annotations that mark blocks; else one block per capture segment if they fit; else back to back."""
        marks = self.capture.annotations
        if chosen := self._block_marks():
            if len(chosen) < len(marks):
                self.note(f"{self.label}: {len(marks) - len(chosen)} annotation(s) of other lengths are left out.")
            return self._at(chosen)
        segments = self.capture.segments
        if self.data_rows and segments and all(len(segment) == self._pilot_rows for segment in segments):
            return self._pilots_alone("capture segments").as_stated()
        if segments and all(len(segment) == self.length for segment in segments):
            return self._stack([segment.start for segment in segments])
        recorded = sum(map(len, segments))
        if any(mark.length is not None and 0 < mark.length < recorded for mark in marks):
            raise self._no_annotation(f"of {self.length} samples")
        if marks:
            self.note(f"{self.label}: no annotation marks a block, so blocks are taken back to back from sample 0.")
        return self.periodic()

    def of_any_length(self) -> Stack:
        """As stated, or failing that with the length that most annotations share."""
        try:
            return self.as_stated()
        except InvalidInput:
            lengths = Counter(mark.length for mark in self.capture.annotations if mark.length)
            for length, count in lengths.most_common(1):
                if count > 1 and length > self.data_rows:
                    return replace(self, length=length).as_stated()
            raise

    @property
    def _pilot_rows(self) -> int:
        return self.length - self.data_rows

    def _pilots_alone(self, marks: str) -> "Framing":
        self.note(
            f"{self.label}: its {marks} leave no room for {self.data_rows} data samples, so only pilots are read."
        )
        return replace(self, length=self._pilot_rows, data_rows=0)

    def _block_marks(self) -> list[Annotation]:
        """SigMF runs an annotation with no length to the end of its segment, but some writers mean a point by it."""
        marks = self.capture.annotations
        sized = [mark for mark in marks if mark.length == self.length]
        sized = sized or [mark for mark in marks if mark.length == self._pilot_rows]  # the data then follow each
        unsized = [mark for mark in marks if mark.length is None]
        stops = {segment.stop for segment in self.capture.segments}
        if sized:
            labels = {mark.label for mark in sized}
            alike = [mark for mark in unsized if mark.label in labels and not mark.has_comment]
            return sized + list({*alike, *(mark for mark in unsized if mark.start + self.length in stops)})
        points = _points(unsized)
        if any(mark.start + self.length not in stops for mark in points):
            self.note(
                f"{self.label}: {len(points)} annotation(s) state no length, and each is taken as the start of a "
                "block. --offset and --period say otherwise."
            )
        return points

    def _at(self, marks: list[Annotation]) -> Stack:
        starts = sorted({mark.start for mark in marks})
        if self.data_rows and np.diff([*starts, self.capture.length]).max() < self.length:
            return self._pilots_alone("annotations")._at(marks)
        if starts[0] < self.capture.earliest:
            got = f"an annotation {self.capture.earliest - starts[0]} samples before core:offset"
            raise InvalidInput(self.label, f"got {got}; expected absolute sample indices, as SigMF defines them")
        if (end := starts[-1] + self.length) > self.capture.length:
            self.note(f"{self.label}: it has blocks up to sample {end}, in {self.capture.length}. Is it truncated?")
        return self._stack(starts)

    def _outside_long_gaps(self, starts: range) -> list[int] | None:
        """The indices of the blocks to keep, or None for all."""
        kept: list[int] = []
        resume = 0
        for gap in sorted(self.capture.gaps, key=lambda gap: gap.start):
            first = max(bisect.bisect_left(starts, gap.start), resume)
            stop = bisect.bisect_left(starts, gap.stop)
            if stop - first > _MOST_LOST_BLOCKS:
                self.note(f"{self.label}: blocks {first} to {stop - 1} were not recorded, and are left out.")
                kept += range(resume, first)
                resume = stop
        if not resume:
            return None
        kept += range(resume, len(starts))
        if not kept:
            raise InvalidInput(self.label, "got blocks only among its lost samples; expected another --offset")
        return kept

    def _stack(self, starts: Sequence[int], indices: Sequence[int] | None = None) -> Stack:
        def read(first: int, stop: int) -> np.ndarray:
            return np.stack([self.capture.read(start, self.length) for start in starts[first:stop]])

        return Stack(len(starts), self.length, self.capture.channels, read, indices, self.data_rows)

    def _no_annotation(self, wanted: str) -> InvalidInput:
        return InvalidInput(
            self.label, f"got no annotation {wanted}; expected some, or --label, or --offset and --period"
        )


def _points(unsized: list[Annotation]) -> list[Annotation]:
    """Those that mark blocks and are no remarks. One with a comment must repeat its label, or keep a rhythm."""
    starts = sorted({mark.start for mark in unsized})
    if len(starts) >= _FEWEST_IN_A_RHYTHM and len(set(np.diff(starts))) == 1:
        return unsized
    uses = Counter(mark.label for mark in unsized if mark.label)
    points = [mark for mark in unsized if not mark.has_comment or uses[mark.label] > 1]
    return points if any(mark.start > 0 for mark in points) else []  # alone at the start, it describes the whole
