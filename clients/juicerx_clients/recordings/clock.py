"""Find the blocks of a continuous capture, and follow them as its sample clock drifts.

The search goes through the capture's loud stretches for one clear block. From that one, blocks are followed both ways,
each being looked for where those before it predict. A broken line through all that were heard then places every block.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from juicerx import InvalidInput
from juicerx_clients.recordings.arrivals import Arrivals, Pilots
from juicerx_clients.recordings.captures import Capture
from juicerx_clients.recordings.resampling import usable

AUTO = "auto"  # as a value of --offset

_CLEAR = 12  # nats of evidence for a block that may lie anywhere
_HEARD = 4  # and for one that lies where it is expected
_SURE = 5  # and for one UE to place its block. Beside a block's true UEs, false ones reach about 4.
_STRETCH = 48  # samples that are searched at once, or a pilot's length if that is more
_SEARCHED = 4  # times that the search covers each part of the period before it gives up
_FEWEST_SEARCHED = 100  # stretches, however short the period
_WITNESSES = 16  # parts of the capture, in each of which a block is sought afresh to test the period
_AGREEING = 2 / 3  # of the blocks in those. Twice the true period would place half.
_SAMPLES_AT_ONCE = 1 << 14

_USUAL_DRIFT = 50e-6  # rms, of cheap crystals; blocks are looked for out to `_GATE` times this
_GATE = 4  # standard deviations of a prediction
_JITTER = 0.1  # samples rms, of a block's measured time where all UEs are synchronised
_MARGIN = 1.0  # samples on each side that a match needs to show its peak
_MEMORY = 48  # heard blocks on which a prediction rests, and which widen the step from one look to the next by a block
_LONGEST_STEP = 50_000  # samples, over which a change of 1 ppm moves a block by a twentieth of a sample
_FEWEST_IN_A_PIECE = 8  # heard blocks, in a piece of the broken line
_ON_A_SAMPLE = 0.02  # samples. Nearer than this, the capture is taken as it is, at an error below -28 dB.
_STRAYS = 0.003  # the share of arrivals that are false, and may lie outside the range of delays
_MOST_ARRIVALS = 4000  # that place that range
_GRID = 31  # values that are tried for the shift and for the tilt, in each of `_ZOOMS` ever finer rounds
_ZOOMS = 3
_SLACK = 0.5  # samples by which a block may overhang the capture
_LONG_SILENCE = 30  # times the usual gap between heard blocks


@dataclass(frozen=True)
class Clock:
    starts: np.ndarray  # of each block, in samples of the capture
    drift: float  # positive if blocks are more than a period apart, which is when the radio samples too fast

    def as_document(self) -> dict[str, float]:
        return {"offset": float(self.starts[0]), "drift_ppm": 1e6 * self.drift}

    def __str__(self) -> str:
        first, ppm = self.as_document().values()
        return f"The first block starts at sample {first:.2f}, and the sample clock drifts by {ppm:+.2f} ppm"


def find_clock(
    label: str, capture: Capture, pilots: Pilots, length: int, period: int, note: Callable[[str], None]
) -> Clock:
    """For blocks of `length` samples. The first is the earliest that the capture holds whole, even if it is empty."""
    clear = _clear_blocks(capture, pilots, length, period)
    if not clear:
        raise InvalidInput(
            label,
            "got no block in which the cell's pilots stand out; expected some for --offset auto. Check the pilots, "
            "the sample type and --max-frequency-offset, and that there is one sample per symbol, or state --offset",
        )
    anchor = max(clear, key=lambda block: block.evidence.sum())
    heard = {0: anchor}
    for direction in 1, -1:
        _follow(capture, pilots, period, heard, direction)
    place = _placing(heard, pilots, period)

    reach = 2 + math.ceil(capture.length / period * (1 + _GATE * _USUAL_DRIFT))
    numbers = np.arange(-reach, reach)
    starts = place(numbers)
    centres = np.array([block.centre for block in clear])
    strays = [np.abs(starts + pilots.delays.mean() - centre).min() > pilots.spread / 2 + _MARGIN for centre in centres]
    if 1 - np.mean(strays) < _AGREEING:
        nearest = min(centres[strays], key=lambda centre: abs(centre - anchor.centre))
        places = " and ".join(f"{centre:.0f}" for centre in sorted([anchor.centre, nearest]))
        expected = f"them a multiple of {period} apart. Is --period right, and were no samples dropped?"
        raise InvalidInput(label, f"got pilots near samples {places}; expected {expected}")
    if any(strays):
        note(f"{label}: pilots near sample {centres[strays].min():.0f} lie between the blocks. Were samples dropped?")
    slack = _SLACK + pilots.spread / 4  # UEs that use half of the delays leave the start this uncertain
    inside = (starts > -slack) & (starts + length < capture.length + slack)
    if not inside.any():
        raise InvalidInput(label, f"got pilots near sample {anchor.centre:.0f}; expected a whole block of {length}")
    numbers, starts = numbers[inside], starts[inside]
    gaps = np.diff(marks := np.unique([numbers[0] - 1, *heard, numbers[-1] + 1]))
    if gaps.max() > _LONG_SILENCE * np.median(gaps):
        first, last = marks[gaps.argmax() :][:2] - numbers[0] + [1, -1]
        note(f"{label}: no pilots were found in blocks {first} to {last}. They are placed as if the clock held.")
    whole = round(starts[0]) + period * np.arange(len(starts))
    if np.abs(starts - whole).max() < _ON_A_SAMPLE:
        return Clock(whole.astype(float), 0.0)
    return Clock(starts, float((starts[-1] - starts[0]) / (whole[-1] - whole[0]) - 1) if len(starts) > 1 else 0.0)


def _clear_blocks(capture: Capture, pilots: Pilots, length: int, period: int) -> list[Arrivals]:
    """The first that the search meets, and those in the loudest stretch of each part of the capture."""
    size = max(_STRETCH, len(pilots.symbols))

    def blocks_in(stretches: np.ndarray) -> Iterator[Arrivals]:
        for stretch in stretches:
            found = pilots.arrivals(capture, (stretch + 0.5) * size, size / 2 + _MARGIN)
            if found.evidence.sum() > _CLEAR:  # it may be a block's edge, or a sidelobe of a pilot nearby
                yield pilots.arrivals(capture, found.centre, min(len(pilots.symbols) + pilots.spread, period / 2))

    loudest = np.argsort(-_energies(capture, size), kind="stable")
    # Other signals may be louder than the blocks, so each part of the period has its turn before any has a second.
    parts = loudest * size % period // size
    by_part = np.argsort(parts, kind="stable")
    turns = np.empty_like(parts)
    turns[by_part] = np.arange(len(parts)) - np.searchsorted(parts[by_part], parts[by_part])
    searched = loudest[np.argsort(turns, kind="stable")][: max(_SEARCHED * period // size, _FEWEST_SEARCHED)]
    first = list(itertools.islice(blocks_in(searched), 1))
    others = loudest[np.unique(loudest * _WITNESSES // len(loudest), return_index=True)[1]]
    others = np.union1d(others, others - (length > size))  # one may hold only data, with the pilot in the one before
    found = first and [*first, *blocks_in(others)]
    return list({round(block.centre): block for block in found if block.evidence.size}.values())


def _energies(capture: Capture, size: int) -> np.ndarray:
    """Of each stretch of `size` samples."""
    step = size * max(_SAMPLES_AT_ONCE // size, 1)
    parts = (usable(capture, first, first + step)[0] for first in range(0, capture.length, step))
    energies = [(np.abs(part) ** 2).reshape(step // size, -1).sum(axis=1) for part in parts]
    return np.concatenate(energies)[: math.ceil(capture.length / size)]


def _follow(capture: Capture, pilots: Pilots, period: int, heard: dict[int, Arrivals], direction: int) -> None:
    """Add to `heard`, which is by each block's number from the anchor."""
    recent = sorted(heard, key=lambda number: direction * number)
    number = 0
    while True:
        number += direction * min(1 + len(heard) // _MEMORY, max(_LONGEST_STEP // period, 1))
        centre, deviation = _predicted({n: heard[n] for n in recent[-_MEMORY:]}, number, pilots, period)
        if not -_MARGIN < centre < capture.length:
            return
        found = pilots.arrivals(capture, centre, min(pilots.spread / 2 + _GATE * deviation + _MARGIN, period / 2))
        if found.evidence.sum() > _HEARD:
            heard[number] = found
            recent.append(number)


def _variances(heard: dict[int, Arrivals], pilots: Pilots) -> np.ndarray:
    """Of each block's centre, for UEs that are spread evenly over the delays."""
    return (_JITTER**2 + pilots.spread**2 / 12) / np.array([len(block.times) for block in heard.values()])


def _predicted(heard: dict[int, Arrivals], number: int, pilots: Pilots, period: int) -> tuple[float, float]:
    """Where a line through these blocks puts another, and its standard deviation, in samples."""
    ahead = np.array(list(heard)) - number
    centres = np.array([block.centre for block in heard.values()]) - period * ahead
    terms = np.array([np.ones(len(ahead)), ahead])
    weighted = terms / _variances(heard, pilots)
    covariance = np.linalg.inv(weighted @ terms.T + np.diag([0, (_USUAL_DRIFT * period) ** -2]))
    return centres[-1] + covariance[0] @ weighted @ (centres - centres[-1]), math.sqrt(covariance[0, 0])


def _placing(heard: dict[int, Arrivals], pilots: Pilots, period: int) -> Callable[[np.ndarray], np.ndarray]:
    """From blocks' numbers to their starts. A cell that has learned its UEs' delays keeps their time 0."""
    least = min(_SURE, float(np.median(np.concatenate([block.evidence for block in heard.values()]))))
    rate = pilots.waveform.sample_rate or 0
    times, known = {}, {}
    for number, block in heard.items():
        sure = block.evidence >= least
        if sure.any():
            times[number] = block.times[sure] - pilots.delays.mean()
        starts = block.times - rate * np.array([pilots.settled.get(ue, np.nan) for ue in block.ues])
        if (own := starts[sure & ~np.isnan(starts)]).size:
            known[number] = own
    return _through(known, 0, period) if 2 * len(known) > len(times) else _through(times, pilots.spread, period)


def _through(times: dict[int, np.ndarray], spread: float, period: int) -> Callable[[np.ndarray], np.ndarray]:
    """The starts of blocks that have these `times` within half the `spread` of them."""
    numbers = np.array(sorted(times))
    slips = np.array([times[number].mean() for number in numbers]) - period * numbers
    counts = np.array([len(times[number]) for number in numbers])
    errors = np.abs(slips - _broken_line(numbers, slips, counts)(numbers))
    kept = errors <= max(spread / 2 + _GATE * _JITTER, np.median(errors))
    numbers, counts = numbers[kept], counts[kept]
    line = _broken_line(numbers, slips[kept], counts)
    first, span = numbers[0], max(np.ptp(numbers), 1)
    late = np.concatenate([times[number] - period * number - line(number) for number in numbers])
    shift, tilt = _into_range(late, np.repeat(numbers - first, counts) / span, spread) if spread else (0, 0)
    return lambda wanted: period * wanted + line(wanted) + shift + tilt * (wanted - first) / span


def _into_range(late: np.ndarray, progress: np.ndarray, spread: float) -> tuple[float, float]:
    """The mean of the lines `shift + tilt * progress` that have the arrivals within half the `spread` of them.

    The ends of a range place it far better than the mean of what lies in it, and a UE beyond them would be missed.
    """
    from scipy.special import expit

    step = math.ceil(len(late) / _MOST_ARRIVALS)
    late, terms = late[::step], np.array([np.ones_like(progress), progress - 0.5])[:, ::step]
    tilt_deviation = math.sqrt(12 * np.var(late) / len(late))  # of the line that `late` is measured from
    best, reach = np.zeros(2), np.array([spread / 2, 2 * _GATE * tilt_deviation])  # and how far each may yet move
    for _ in range(_ZOOMS):
        grid = np.linspace(-1, 1, _GRID)
        lines = best + reach * np.array(list(itertools.product(grid, grid)))
        blur = max(_JITTER / 2, reach.max() / _GRID)
        inside = expit((spread / 2 - np.abs(late - lines @ terms)) / blur)
        likelihoods = np.log(inside + _STRAYS).sum(axis=1)
        weights = np.exp(likelihoods - likelihoods.max())
        best = np.average(lines, axis=0, weights=weights)
        deviations = np.sqrt(np.average((lines - best) ** 2, axis=0, weights=weights))
        reach = np.minimum(_GATE * deviations + reach / _GATE, reach)
    return best[0] - best[1] / 2, best[1]


def _broken_line(numbers: np.ndarray, slips: np.ndarray, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A constant, or a line of 1, 2, 4 or more pieces: whichever has the least Bayesian information criterion."""
    from scipy.interpolate import make_lsq_spline

    count, level = len(numbers), np.average(slips, weights=weights)
    lines: list[tuple[int, Callable[[np.ndarray], np.ndarray]]] = [(1, lambda at: np.full(np.shape(at), level))]
    pieces = 1
    while count > 1 and pieces <= max(count // _FEWEST_IN_A_PIECE, 1):
        knots = np.pad(np.quantile(numbers, np.linspace(0, 1, pieces + 1)), 1, "edge")
        lines.append((pieces + 1, make_lsq_spline(numbers, slips, knots, k=1, w=np.sqrt(weights))))
        pieces *= 2

    def criterion(size: int, line: Callable[[np.ndarray], np.ndarray]) -> float:
        error = np.average((slips - line(numbers)) ** 2, weights=weights)
        return count * math.log(error + _ON_A_SAMPLE**2) + 2 * size * math.log(count)

    return min(lines, key=lambda entry: criterion(*entry))[1]
