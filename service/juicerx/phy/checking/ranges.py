"""Wider ranges of delay and frequency offset than a cell states, and the narrowest that hold the UEs found in them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from juicerx.phy.checking.description import Description, Mistake
from juicerx.phy.kernels.records import GRID_STEP
from juicerx.phy.model.waveform import Waveform

NEAR = 2.0  # radians rms beyond a range: about a sample of delay, or a cycle over the pilot
_REACHES = NEAR, 4 * NEAR, 16 * NEAR, 64 * NEAR
_MOST_LOST = 1 / 3  # of a pilot's samples, by arriving outside the block
_RESOLUTION = GRID_STEP / 4  # radians rms, to which a weak UE's offset is known
_LATER = 2.0  # weight of a move up. Users allow for late UEs and not for early ones, so a tie goes to early.
_STRAYS = 0.02  # share of the offsets at either end that may be false alarms'
_MARGIN = 0.05  # of the range that the UEs were seen in, for those that were not seen
_OTHER_UNITS = 100.0  # times a stated range, from which a UE's offset suggests other units
_SPACINGS = 1.25e3, 3.75e3, 7.5e3, 15e3, 30e3, 60e3, 120e3, 240e3  # of subcarriers in LTE and 5G, in Hz


def wider_ranges(description: Description) -> Iterator[tuple[float, Description]]:
    """Each comes with its reach. The last is wider on every side."""
    description = _with_coordinates(description)
    for reach in _REACHES:
        seen: set[tuple[float, float, float]] = set()
        for sides in ("early",), ("late",), ("frequency",):
            found = _widened(description, reach, sides)
            before = description if reach == NEAR else _widened(description, reach / 4, sides)
            if (key := _ranges(found.waveform)) not in seen | {_ranges(before.waveform)}:
                seen.add(key)
                yield reach, found
        found = _widened(description, reach, ("early", "late", "frequency"))
        if _ranges(found.waveform) not in seen and seen:
            yield 2 * reach, found


def with_delay_spread(description: Description) -> Description | None:
    """For a cell that states none."""
    waveform = description.waveform
    if waveform.delay_spread or not (radians := _radians(description)[0]):
        return None
    spread = _rounded(GRID_STEP / radians)
    mistake = Mistake("offsets", f"the channels are dispersive, so set delay_spread, here to about {spread:g}")
    return description.on_waveform(delay_spread=spread).without(mistake)


def narrowed(wide: Description, stated: Waveform, offsets: dict[str, np.ndarray]) -> Description:
    """Around these `delay` and `frequency_offset` values, and no narrower than stated."""
    (earliest, latest, most), (by_delay, by_frequency) = _ranges(stated), _radians(wide)
    changes: dict[str, float | None] = {}
    if len(delays := offsets.get("delay", ())):
        low, high, margin = _span(np.asarray(delays), _RESOLUTION / by_delay)
        too_early, too_late = low < earliest - _RESOLUTION / by_delay, high > latest + _RESOLUTION / by_delay
        width = latest - earliest
        if too_early or (too_late and low > earliest + width / 4):
            earliest = _rounded(low - margin if too_early else min(low - margin, high + margin - width))
        if too_early or too_late:
            latest = _rounded(max(high + margin, earliest + width))
        changes |= {"min_delay": earliest or None, "max_delay": latest or None}
    if len(hertz := offsets.get("frequency_offset", ())):
        low, high, margin = _span(np.asarray(hertz), _RESOLUTION / by_frequency)
        changes["max_frequency_offset"] = max(_rounded(max(-low, high) + margin), most)
    return wide.on_waveform(**changes)


def as_stated_on(description: Description, stated: Waveform) -> Iterator[Description]:
    """With the stated range of one axis, in case only the other one needed more."""
    for names in ("min_delay", "max_delay"), ("max_frequency_offset",):
        if any(getattr(description.waveform, name) != getattr(stated, name) for name in names):
            yield description.on_waveform(**{name: getattr(stated, name) for name in names})


def shifted(wide: Description, start: Waveform) -> Description:
    """With the delays' range as wide as it was, from the end that has moved the most."""
    (earliest, latest, _), (low, high, _) = _ranges(start), _ranges(wide.waveform)
    shift = low - earliest if earliest - low > high - latest else high - latest
    return wide.on_waveform(min_delay=earliest + shift or None, max_delay=latest + shift or None)


def distance(found: Description, start: Waveform) -> float:
    """How far its ranges are from those, on a logarithmic scale."""
    by_delay, by_frequency = _radians(found)
    moves = np.subtract(_ranges(found.waveform), _ranges(start)) * [by_delay, by_delay, by_frequency]
    return float(np.log1p(np.maximum(-moves, _LATER * moves)).sum())


def explained(found: Description, stated: Waveform) -> Description:
    """With its ranges put into words. Where another sign or unit of the frequencies does as well, it has that."""
    (earliest, latest, most), (low, high, hertz) = _ranges(stated), _ranges(found.waveform)
    unit = ""
    if found.waveform.sample_rate and not stated.sample_rate:
        unit = " (with a sample_rate of 1; give the real one, or frequencies and times for an OFDM grid)"
    if hertz != most:
        text = f"the UEs are up to {hertz:g} Hz off frequency, so set max_frequency_offset to that{unit}"
        found = found.without(Mistake("offsets", text + _units_hint(most, hertz, "Hz")))
    if (low, high) == (earliest, latest):
        return found
    if other := _in_other_frequencies(found, stated):
        return other
    fields = " and ".join(["min_delay"] * (low != earliest) + ["max_delay"] * (high != latest))
    text = f"the UEs arrive between {low:g} and {high:g} seconds, so set {fields} to match{unit}"
    if latest and low != earliest:
        text += f", or cut the blocks {'earlier' if low < earliest else 'later'}"
    return found.without(Mistake("offsets", text + _units_hint(latest - earliest, high - low, "seconds")))


def _in_other_frequencies(found: Description, stated: Waveform) -> Description | None:
    (earliest, latest, _), (low, high, _) = _ranges(stated), _ranges(found.waveform)
    frequencies = np.array(found.waveform.frequencies or [])
    if not (len(frequencies) and latest > earliest):
        return None
    spacing, slack = _spacing(frequencies), 3 * _MARGIN * (high - low)
    factors = {-1.0: "the frequencies have the other sign, or else every UE is early by about max_delay"}
    if spacing < _SPACINGS[0] and high - low > _OTHER_UNITS * (latest - earliest):
        guess = "the frequencies are not in Hz; a spacing of {:g} Hz would fit, so check yours"
        factors = {usual / spacing: guess.format(usual) for usual in _SPACINGS}
    for factor, text in factors.items():
        first, last = sorted([(low + slack) / factor, (high - slack) / factor])
        if earliest <= first and last <= latest:
            ranges = {"min_delay": stated.min_delay, "max_delay": stated.max_delay}
            data = stated.data_frequencies and [factor * frequency for frequency in stated.data_frequencies]
            other = found.on_waveform(frequencies=(factor * frequencies).tolist(), data_frequencies=data, **ranges)
            return other.without(Mistake("offsets", text))
    return None


def _units_hint(stated: float, found: float, unit: str) -> str:
    return f"; is the stated range in {unit}?" if 0 < _OTHER_UNITS * stated < found else ""


def _with_coordinates(description: Description) -> Description:
    """Rows of which nothing is stated are taken for consecutive samples."""
    waveform = description.waveform
    if waveform.frequencies or waveform.times or waveform.sample_rate:
        return description
    return replace(description, waveform=replace(waveform, sample_rate=1.0))


def _widened(description: Description, reach: float, sides: tuple[str, ...]) -> Description:
    """No further than where offsets repeat, or where too little of a pilot is left in the block."""
    waveform = description.waveform
    (earliest, latest, most), (by_delay, by_frequency) = _ranges(waveform), _radians(description)
    early, late = "early" in sides, "late" in sides
    if by_delay and (early or late):
        rate = waveform.sample_rate
        if rate:
            room = _MOST_LOST * description.pilot_length / rate
        else:
            room = (1 / _spacing(np.array(waveform.frequencies)) - (latest - earliest)) / (early + late)
        more = max(min(reach / by_delay, room), 0.0)
        earliest, latest = earliest - early * more, latest + late * more
    if by_frequency and "frequency" in sides:
        rate = waveform.sample_rate or 1 / _spacing(np.array(waveform.times))
        most = max(min(most + reach / by_frequency, rate / 2), most)
    ranges = {"min_delay": earliest, "max_delay": latest, "max_frequency_offset": most}
    return description.on_waveform(**{name: float(value) or None for name, value in ranges.items()})


def _ranges(waveform: Waveform) -> tuple[float, float, float]:
    return waveform.min_delay or 0.0, waveform.max_delay or 0.0, waveform.max_frequency_offset or 0.0


def _radians(description: Description) -> tuple[float, float]:
    """Rms over the rows, per second of delay and per Hz; zero where the rows do not differ on that axis."""
    waveform, length = description.waveform, description.pilot_length
    if rate := waveform.sample_rate:
        return 2 * math.pi * np.fft.fftfreq(length).std() * rate, 2 * math.pi * np.arange(length).std() / rate
    frequencies, times = (np.array(axis or [0.0]) for axis in (waveform.frequencies, waveform.times))
    return 2 * math.pi * (frequencies - frequencies[0]).std(), 2 * math.pi * (times - times[0]).std()


def _spacing(coordinates: np.ndarray) -> float:
    return float(np.diff(np.unique(coordinates)).min())


def _span(values: np.ndarray, least_margin: float) -> tuple[float, float, float]:
    """The lowest and the highest, and a margin to add."""
    low, high = np.quantile(values, _STRAYS, method="higher"), np.quantile(values, 1 - _STRAYS, method="lower")
    return float(low), float(high), max(_MARGIN * float(high - low), least_margin)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
