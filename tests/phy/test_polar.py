"""The transmitter against the standard's text taken bit by bit, and the decoder against its published error rate."""

import math
import subprocess
import sys

import numpy as np
import pytest

from juicerx import InvalidInput, packet_symbols
from juicerx.phy.packets.list_decoder import decode
from juicerx.phy.packets.polar import polar_of
from juicerx.phy.packets.tables import RELIABILITY_ORDER, SUB_BLOCK_ORDER
from juicerx.phy.packets.verification import decoded, polar_code


def by_the_standard(payload, sent_bits):
    """TS 38.212 5.1, 5.3.1 and 5.4.1, in its own symbols."""
    register = [0] * 11
    for bit in payload:
        carry = bit ^ register[0]
        register = [
            held ^ (carry & tap)
            for held, tap in zip([*register[1:], 0], [1, 1, 0, 0, 0, 1, 0, 0, 0, 0, 1], strict=True)
        ]
    c = [*payload, *register]
    k, e = len(c), sent_bits
    n1 = math.ceil(math.log2(e))
    n1 -= e <= 9 / 8 * 2 ** (n1 - 1) and k / e < 9 / 16
    n = 2 ** max(min(n1, math.ceil(math.log2(8 * k)), 10), 5)
    j = [SUB_BLOCK_ORDER[32 * i // n] * (n // 32) + i % (n // 32) for i in range(n)]
    frozen, first = set(), 0
    if e < n and k / e <= 7 / 16:
        first = n - e
        frozen = {*j[:first], *range(math.ceil(3 * n / 4 - e / 2 if e >= 3 * n / 4 else 9 * n / 16 - e / 4))}
    elif e < n:
        frozen = set(j[e:])
    u = np.zeros(n, int)
    u[sorted([q for q in RELIABILITY_ORDER if q < n and q not in frozen][-k:])] = c
    kernel = np.ones((1, 1), int)
    while len(kernel) < n:
        kernel = np.kron(kernel, [[1, 0], [1, 1]])
    d = u @ kernel % 2
    selected = iter(d[j[(first + i) % n]] for i in range(e))
    t = next(t for t in range(e + 1) if t * (t + 1) // 2 >= e)
    v = [[next(selected, None) for _ in range(t - row)] for row in range(t)]
    return [v[row][column] for column in range(t) for row in range(t - column) if v[row][column] is not None]


def gold(start, length):
    x1, x2 = [1] + [0] * 30, [start >> i & 1 for i in range(31)]
    for n in range(length + 1600):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append((x2[n + 3] + x2[n + 2] + x2[n + 1] + x2[n]) % 2)
    return np.add(x1, x2)[1600 : 1600 + length] % 2


# TS 38.211 5.1, of the signs 1 - 2 b.
MAPPINGS = {
    "bpsk": (1, lambda s: (s[0] + 1j * s[0]) / 2**0.5),
    "qpsk": (2, lambda s: (s[0] + 1j * s[1]) / 2**0.5),
    "16qam": (4, lambda s: (s[0] * (2 - s[2]) + 1j * s[1] * (2 - s[3])) / 10**0.5),
    "64qam": (6, lambda s: (s[0] * (4 - s[2] * (2 - s[4])) + 1j * s[1] * (4 - s[3] * (2 - s[5]))) / 42**0.5),
}


@pytest.mark.parametrize(
    ("payload_bits", "data_length", "modulation"),
    [
        (20, 31, "bpsk"),
        (64, 64, "qpsk"),
        (30, 45, "bpsk"),  # shortened
        (29, 50, "qpsk"),  # punctured a little
        (20, 38, "qpsk"),  # and much
        (28, 35, "qpsk"),  # repeated
        (100, 500, "16qam"),
        (1012, 181, "64qam"),
    ],
)
def test_a_packet_is_the_standard_s_and_decodes(payload_bits, data_length, modulation):
    payload = np.random.default_rng(payload_bits).integers(2, size=payload_bits)
    per_symbol, mapping = MAPPINGS[modulation]
    ue, scrambling_id, length = 98_765, 2**31 - 5, data_length * per_symbol
    bits = np.array(by_the_standard(payload, length))
    signs = 1 - 2 * (bits ^ gold((ue * 2**15 + scrambling_id) % 2**31, length))
    found = packet_symbols(ue, payload, data_length=data_length, modulation=modulation, scrambling_id=scrambling_id)
    np.testing.assert_allclose(found, mapping(signs.reshape(-1, per_symbol).T))
    received = decoded(polar_code(payload_bits, length), 8.0 * signs[None], np.array([ue]), scrambling_id)
    assert (received.verified.tolist(), received.payloads.tolist()) == ([True], [payload.tolist()])


def test_the_block_error_rate_is_the_published_one():
    """Sionna gives 7.8e-3 for 64 bits in 128 with a list of 8, at Eb/N0 = 3 dB."""
    rng, polar, variance = np.random.default_rng(0), polar_of(64, 128), 10**-0.3
    payloads = rng.integers(2, size=(20_000, 64))
    received = 1 - 2 * polar.encode(payloads) + variance**0.5 * rng.standard_normal((20_000, 128))
    found = decode(2 * received / variance, polar.checks, polar.places, polar.unsent, 64)
    assert np.mean((found != payloads).any(axis=1)) == pytest.approx(7.8e-3, rel=0.25)


@pytest.mark.parametrize("size", [1.0, 2.5, 10.0])
def test_random_bits_reach_a_margin_as_seldom_as_the_bound_says(size):
    rng = np.random.default_rng(0)
    llrs = (size * rng.standard_normal((4000, 64))).clip(-30, 30)
    margins = decoded(polar_code(24, 64), llrs, np.arange(4000), 0).margins
    assert margins.max() > -20
    assert all(np.mean(margins > bits) < 2.0**-bits for bits in (0, 4, 8))


@pytest.mark.parametrize(
    ("payload", "given", "field", "cause"),
    [
        ([0] * 19, {}, "payload", "from 20 to 1012"),
        ([0] * 120, {}, "payload", "at least 131 coded bits"),
        ([0] * 400, {"data_length": 600}, "payload", "two segments"),
        ([2] * 30, {}, "payload", "zeros and ones"),
        ("hello", {}, "payload", "unpackbits"),
        ([0] * 30, {"modulation": "8psk"}, "modulation", "qpsk"),
        ([0] * 30, {"data_length": None}, "data_length", "number of data symbols"),
    ],
)
def test_a_packet_that_cannot_be_made_is_refused(payload, given, field, cause):
    with pytest.raises(InvalidInput, match=f"{field}.*{cause}"):
        packet_symbols(0, payload, **{"data_length": 64} | given)


def test_a_transmitter_loads_no_compiler():
    script = (
        "import sys, juicerx; juicerx.packet_symbols(1, [1] * 20, data_length=20); sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
