"""Notes on a waveform whose numbers look as if they were not in Hz and seconds.

Any consistent units work, so nothing here is refused. A value gets a note if no link has it, by radio or by sound, or
if it makes no sense beside the others.
"""

from collections.abc import Iterator

import numpy as np

from juicerx.phy.model.waveform import Waveform

# What no link has. Sound under water sets these, since it is far slower than radio.
_LONGEST_SECONDS = 1.0  # of a delay, or between symbols: twice the round trip over a geostationary satellite
_CLOSEST_SUBCARRIERS_HZ = 1.0  # as indices are; acoustic modems keep a few Hz between theirs
_SLOWEST_SAMPLES_HZ = 100.0  # Sigfox's symbol rate

# What is suspect only if a range also has next to no effect.
_RADIO_SPACING_HZ = 1e3  # the closest subcarriers of 3GPP's uplink are 1.25 kHz apart
_RADIO_SAMPLES_HZ = 1e4  # LoRa's usual bandwidths, and NB-IoT's, are above it
_LEAST_SYMBOL_SHARE = 1e-3  # that delays take of a symbol. A cyclic prefix is 0.07, so the same in kHz is far below.
_LEAST_CYCLES_OVER_BAND = 0.25  # a delay that turns the phase by more is worth stating, however close the subcarriers
_LEAST_SAMPLES = 0.01  # of delay: ten samples, if the rate is in kHz
_SHORTEST_DELAY_SECONDS = 1e-9  # 30 cm, which is what microseconds become when they are converted twice
_SMALLEST_OFFSET_HZ = 100.0  # 0.1 ppm at 1 GHz, which takes a locked oscillator
_NEGLIGIBLE_CYCLES = 2e-3  # over the pilot; ignoring it leaves an error 49 dB below the UE

_MOST_CYCLES_PER_STEP = 10  # from one time to the next. Fast UEs on PRACH make two or three, and milliseconds hundreds.
_FINEST_DIVISION = 8  # of the smallest gap, in the search for a step that all gaps share
_ROUNDING = 1e-3  # of a step, which covers a grid that was kept in single precision
_SAME = 1e-9  # of a grid's span: values that differ by less are one value, computed in two ways

_Doubts = Iterator[tuple[str, str]]  # a field, and what is odd about it


def unit_notes(waveform: Waveform, pilot_length: int) -> list[str]:
    """At most one for each field. If a value is impossible in itself, what follows from it is not noted as well."""
    doubts = list(_in_themselves(waveform)) or [*_of_delays(waveform, pilot_length), *_of_turns(waveform, pilot_length)]
    return [f"{field}: {doubt}" for field, doubt in dict(doubts).items()]


def _in_themselves(waveform: Waveform) -> _Doubts:
    for name in "min_delay", "max_delay", "delay_spread":
        if abs(value := getattr(waveform, name) or 0) >= _LONGEST_SECONDS:
            yield name, f"{value:g} seconds is longer than on any link. It is expected in seconds, so 2 us is 2e-6."
    if 0 < (gap := _smallest_gap(waveform.frequencies)) <= _CLOSEST_SUBCARRIERS_HZ * (1 + _ROUNDING):
        yield "frequencies", f"the subcarriers are {gap:g} Hz apart. They are expected in Hz, and not as indices."
    if (gap := _smallest_gap(waveform.times)) >= _LONGEST_SECONDS * (1 - _ROUNDING):
        expected = "They are expected in seconds, and not as indices or in microseconds."
        yield "times", f"the symbols are {gap:g} seconds apart. {expected}"
    if (rate := waveform.sample_rate) and rate < _SLOWEST_SAMPLES_HZ:
        yield "sample_rate", f"{rate:g} Hz is slower than any link. It is expected in Hz, so 30.72 MHz is 30.72e6."


def _of_delays(waveform: Waveform, pilot_length: int) -> _Doubts:
    earliest, latest = waveform.delay_range
    spread = waveform.delay_spread or 0.0
    stated = {"max_delay": latest, "min_delay": earliest, "delay_spread": spread}
    name = max(stated, key=lambda name: abs(stated[name]))
    if not (reach := abs(stated[name])):
        return
    largest = f"{name} of {stated[name]:g} seconds"
    if rate := waveform.sample_rate:
        band = rate
        if spread * rate > (rows := waveform.rows(pilot_length)):
            odd = f"{spread:g} seconds is {spread * rate:.3g} samples, in a block of {rows}"
            yield "delay_spread", f"{odd}. It is expected in seconds."
        if rate < _RADIO_SAMPLES_HZ and reach * rate < _LEAST_SAMPLES:
            odd = f"at {rate:g} Hz, the {largest} is only {reach * rate:.2g} of a sample"
            yield "sample_rate", f"{odd}. It is expected in Hz, and not in kHz or MHz."
    else:
        band, gap = float(np.ptp(waveform.frequencies or [0])), _smallest_gap(waveform.frequencies)
        if gap < _RADIO_SPACING_HZ and reach * gap < _LEAST_SYMBOL_SHARE and reach * band < _LEAST_CYCLES_OVER_BAND:
            odd = f"the subcarriers are {gap:g} Hz apart, so the {largest} hardly turns their phases"
            yield "frequencies", f"{odd}. They are expected in Hz, and not in kHz or as indices."
        yield from _beyond_the_period(waveform)
    if reach < _SHORTEST_DELAY_SECONDS and reach * band < _NEGLIGIBLE_CYCLES:
        odd = f"{stated[name]:g} seconds turns the phase by only {reach * band:.2g} of a cycle over the band"
        yield name, f"{odd}. It is expected in seconds."


def _beyond_the_period(waveform: Waveform) -> _Doubts:
    """On a grid, delays that differ by 1 / spacing look the same."""
    earliest, latest = waveform.delay_range
    step = _common_step(waveform.frequencies)
    period = f"the {1 / step:.3g} seconds after which delays repeat on subcarriers {step:g} Hz apart"
    if (latest - earliest) * step > 1 + _ROUNDING:
        odd = f"the range from {earliest:g} to {latest:g} seconds is longer than {period}"
        yield "max_delay" if latest >= -earliest else "min_delay", f"{odd}. It is expected in seconds."
    if (spread := waveform.delay_spread or 0) * step > 1:
        yield "delay_spread", f"{spread:g} seconds is longer than {period}. It is expected in seconds."


def _of_turns(waveform: Waveform, pilot_length: int) -> _Doubts:
    """The phase that the range of frequency offsets turns."""
    if not (most := waveform.max_frequency_offset):
        return
    if rate := waveform.sample_rate:
        duration = pilot_length / rate
        if 2 * most > rate:
            odd = f"{rate:g} Hz is less than twice the max_frequency_offset of {most:g} Hz"
            yield "sample_rate", f"{odd}. Both are expected in Hz."
    else:
        duration, gap = float(np.ptp(waveform.times or [0])), _smallest_gap(waveform.times)
        if (cycles := 2 * most * gap) > _MOST_CYCLES_PER_STEP:
            odd = f"the symbols are {gap:g} seconds apart, in which offsets within {most:g} Hz span {cycles:.3g} cycles"
            yield "times", f"{odd}. They are expected in seconds, and max_frequency_offset in Hz."
    if most < _SMALLEST_OFFSET_HZ and 2 * most * duration < _NEGLIGIBLE_CYCLES:
        odd = f"{most:g} Hz turns the phase by only {most * duration:.2g} of a cycle over the pilot"
        yield "max_frequency_offset", f"{odd}. It is expected in Hz, and not in kHz or ppm."


def _gaps(values: list[float] | None) -> np.ndarray:
    gaps = np.diff(np.unique(values or []))
    return gaps[gaps > _SAME * gaps.sum()]


def _smallest_gap(values: list[float] | None) -> float:
    """Zero unless two of them differ."""
    return float(min(_gaps(values), default=0))


def _common_step(values: list[float] | None) -> float:
    """The largest of which every gap is a multiple. A grid that has none gets the finest that is tried."""
    gaps = _gaps(values)
    steps = gaps.min() / np.arange(1, _FINEST_DIVISION + 1)
    shared = (step for step in steps if np.abs(gaps / step - np.round(gaps / step)).max() < _ROUNDING)
    return float(next(shared, steps[-1]))
