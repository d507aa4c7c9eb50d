"""The ways in which pilots, subcarriers and blocks get laid out wrongly, each as the description that undoes it."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from juicerx.phy.checking.description import Description, Mistake

CONJUGATED_PILOTS = Mistake("layout", "the pilots are conjugated, or else the blocks are, as when I and Q are swapped")
TRANSPOSED_BLOCKS = Mistake("layout", "the blocks are transposed, so give each as rows x antennas")
_TRANSPOSED_PILOTS = Mistake("layout", "the pilots are transposed, so give them as one column per UE")
_SYMBOL_PHASE = "each OFDM symbol has a phase of its own, common to all UEs, which the pilots lack"

_MOST_SYMBOLS = 14  # whose phases are searched: a slot
_PHASE_STEPS = 90, 180, 90, 45, 22.5, 11.25, 5.6  # degrees, one for each sweep over the symbols


def other_layouts(description: Description) -> Iterator[Description]:
    pilots, waveform = description.pilots, description.waveform
    yield description.without(CONJUGATED_PILOTS, pilots=pilots.conj())
    if len(pilots) == description.pilot_length:
        yield description.without(_TRANSPOSED_PILOTS, pilots=pilots.T)
    if waveform.rows(description.pilot_length) == description.base.pilot_length == description.base.antennas:
        yield description.without(TRANSPOSED_BLOCKS, transposed=not description.transposed)
    for how, order in _orders(description).items():
        wrong = f"in another order than the blocks' rows ({how})"
        yield description.without(Mistake("layout", f"the pilots' symbols are {wrong}"), pilots=pilots[:, order])
        if waveform.frequencies:
            times = waveform.times and np.take(waveform.times, order).tolist()
            grid = replace(waveform, frequencies=np.take(waveform.frequencies, order).tolist(), times=times)
            both = Mistake("layout", f"the pilots' symbols and the frequencies are {wrong}")
            yield description.without(both, pilots=pilots[:, order], waveform=grid)
            if how != "reversed":  # that is a delay's other sign, which the ranges cover
                yield description.without(Mistake("offsets", f"the frequencies are {wrong}"), waveform=grid)


def with_symbol_phases(description: Description, match: Callable[[Description], float]) -> Description | None:
    """With the phase per OFDM symbol that matches best, as when a transmitter's phase compensation is left in."""
    symbols = _symbol_of_each_row(description)
    count = symbols.max() + 1
    if not 1 < count <= _MOST_SYMBOLS:
        return None

    def turned(degrees: np.ndarray) -> Description:
        return description.with_pilots(description.pilots * np.exp(1j * np.deg2rad(degrees))[symbols])

    phases = np.zeros(count)
    best = match(description)
    for step in _PHASE_STEPS:
        for one in np.eye(count)[int(count == 2) :]:
            for trial in phases + step * one, phases - step * one:
                if (found := match(turned(trial))) > best:
                    best, phases = found, trial
    phases = (phases - phases[0] + 180) % 360 - 180
    mistake = Mistake("offsets", f"{_SYMBOL_PHASE}: {', '.join(f'{phase:.0f}' for phase in phases)} degrees")
    return turned(phases).without(mistake)


def _symbol_of_each_row(description: Description) -> np.ndarray:
    """By its time, or else by how often its subcarrier has come before."""
    waveform = description.waveform
    if waveform.times:
        return np.unique(waveform.times, return_inverse=True)[1]
    frequencies = np.array(waveform.frequencies or range(description.pilot_length))
    return np.tril(frequencies[:, None] == frequencies, -1).sum(axis=1)


def _orders(description: Description) -> dict[str, np.ndarray]:
    """Permutations of the rows, by name. Consecutive samples have none."""
    if description.waveform.sample_rate:
        return {}
    symbols = _symbol_of_each_row(description)
    rows = np.arange(len(symbols))
    orders = {}
    within: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "fftshift": np.fft.fftshift,
        "ifftshift": np.fft.ifftshift,
        "reversed": np.flip,
    }
    for how, permuted in within.items():
        orders[how] = rows.copy()
        for symbol in range(symbols.max() + 1):
            orders[how][symbols == symbol] = permuted(rows[symbols == symbol])
    if len(rows) % (count := symbols.max() + 1) == 0:
        by_symbol = symbols[0] == symbols[1 % len(rows)]
        orders["the grid read along its other axis"] = rows.reshape((count, -1) if by_symbol else (-1, count)).T.ravel()
    distinct = {order.tobytes(): how for how, order in reversed(orders.items()) if not np.array_equal(order, rows)}
    return {how: orders[how] for how in distinct.values()}
