"""`prach_cell` against the formulas and properties of TS 38.211 6.3.3.1."""

import cmath

import numpy as np
import pytest

from juicerx import InvalidInput, Receiver, prach_cell
from reference import gaussian

SYMBOLS = {"A1": 2, "A2": 4, "A3": 6, "B1": 2, "B2": 4, "B3": 6, "B4": 12, "C0": 1, "C2": 4, 0: 1, 1: 2, 2: 4, 3: 4}


def cell_of(format, root_index=0, zone=11, **more):
    spacing = {} if isinstance(format, int) else {"subcarrier_spacing": 30e3}
    return prach_cell(format, root_index=root_index, zero_correlation_zone=zone, **spacing | more)


@pytest.mark.parametrize(
    ("format", "root_index", "zone", "preamble", "length", "root", "shift"),
    [
        (0, 22, 1, 32, 839, 1, 32 * 13),
        (0, 0, 12, 15, 839, 140, 119),  # seven shifts per root
        (3, 459, 2, 31, 839, 607, 31 * 26),
        (1, 837, 0, 0, 839, 610, 0),
        (1, 837, 0, 1, 839, 129, 0),  # the first root follows the last
        ("A1", 0, 11, 63, 139, 6, 3 * 23),
        ("B4", 137, 14, 2, 139, 70, 2 * 46),
        ("c0", 137, 14, 7, 139, 138, 46),
    ],
)
def test_a_preamble_in_time_is_the_standards_sequence(format, root_index, zone, preamble, length, root, shift):
    places = [(n + shift) % length for n in range(length)]
    expected = [cmath.exp(-1j * cmath.pi * root * i * (i + 1) / length) for i in places]
    for symbol in cell_of(format, root_index, zone)["pilots"][:, preamble].reshape(-1, length):
        np.testing.assert_allclose(np.fft.ifft(symbol, norm="ortho"), expected, atol=1e-8)


@pytest.mark.parametrize(("format", "length", "shift"), [(0, 839, 93), ("C0", 139, 23)])
def test_a_root_has_no_autocorrelation_and_two_have_the_least_cross_correlation(format, length, shift):
    pilots, per_root = cell_of(format)["pilots"], length // shift
    correlations = np.abs(np.fft.ifft(pilots[:, :1] * pilots.conj(), axis=0))
    np.testing.assert_allclose(correlations[:, :per_root], np.eye(length)[:, ::shift][:, :per_root], atol=1e-12)
    np.testing.assert_allclose(correlations[:, per_root:], length**-0.5)


@pytest.mark.parametrize(("format", "length"), [(0, 839), ("C0", 139)])
def test_the_logical_order_has_every_root_once(format, length):
    pilots = np.hstack([cell_of(format, first, 0)["pilots"] for first in range(0, length - 1, 64)])[:, : length - 1]
    second_samples = np.fft.ifft(pilots, axis=0)[1]  # exp(-2j pi u / length)
    roots = np.round(-np.angle(second_samples) * length / (2 * np.pi)) % length
    assert sorted(roots) == list(range(1, length))


@pytest.mark.parametrize("format", SYMBOLS)
def test_a_late_preamble_is_found_with_its_delay(format):
    cell, rng = cell_of(format, zone=3, preambles=8), np.random.default_rng(0)
    length, spacing = {0: (839, 1250), 1: (839, 1250), 2: (839, 1250), 3: (839, 5000)}.get(format, (139, 30e3))
    assert cell["pilots"].shape == (length * SYMBOLS[format], 8)
    assert np.ptp(cell.get("times", [0])) == pytest.approx((SYMBOLS[format] - 1) / spacing)
    late = np.roll(np.fft.ifft(cell["pilots"][:length, 5]), 3)
    y = np.outer(np.tile(np.fft.fft(late), SYMBOLS[format]), [1, 1j]) + gaussian(rng, len(cell["pilots"]), 2)
    found = Receiver(**cell, antennas=2, noise_variance=1.0, learn=False).receive(y)
    assert found.active.tolist() == [5]
    assert found.delays * length * spacing == pytest.approx([3], abs=0.2)


def test_the_longest_delay_stops_short_of_the_next_shift_or_at_the_cyclic_prefix():
    assert cell_of(0, zone=1)["max_delay"] == pytest.approx(11 * 800e-6 / 839)
    assert cell_of("A1", zone=1)["max_delay"] == pytest.approx(1 / (139 * 30e3))
    assert cell_of(0, zone=0)["max_delay"] == pytest.approx(103.125e-6)
    assert cell_of("A1", zone=0)["max_delay"] == pytest.approx(4.6875e-6)


@pytest.mark.parametrize(
    ("field", "value", "expected"),
    [
        ("format", "C1", "one of 0, 1, 2, 3, A1"),
        ("subcarrier_spacing", None, "15000 or 30000"),
        ("subcarrier_spacing", 30, "Hz for format A1"),
        ("root_index", 138, "from 0 to 137"),
        ("zero_correlation_zone", 23, "from 0 to 15"),
        ("preambles", 65, "from 1 to 64"),
    ],
)
def test_a_bad_parameter_is_named(field, value, expected):
    good = {"format": "A1", "subcarrier_spacing": 15e3, "root_index": 0, "zero_correlation_zone": 11}
    with pytest.raises(InvalidInput, match=expected) as refusal:
        prach_cell(**good | {field: value})
    assert refusal.value.field == field
