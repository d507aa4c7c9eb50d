"""The packets of a decided block, in one compiled call.

If its pilots leave no doubt, a block's packets mostly need nothing but a linear equaliser and cancellation. Here the
loop's own kernels do that back to back, in half its time. Any other block takes the loop from its start.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from juicerx.phy.estimation.channels import in_users_units
from juicerx.phy.estimation.mmse import DIRECT_MODES
from juicerx.phy.estimation.residual import DEVIATIONS, noise_edge
from juicerx.phy.kernels.despreading import despread
from juicerx.phy.kernels.jit import inline, whole_kernel
from juicerx.phy.kernels.linalg import strongest_mode
from juicerx.phy.kernels.posterior import edges_of, solve_directly
from juicerx.phy.kernels.records import System
from juicerx.phy.kernels.simd import energy
from juicerx.phy.learning.snapshots import Observation, trusted
from juicerx.phy.model.cell import Model
from juicerx.phy.options import Options
from juicerx.phy.packets.algebra import fewest_rows, left_by, matched_filters, summed_covariance, under_sites
from juicerx.phy.packets.demapper import demap
from juicerx.phy.packets.list_decoder import decode
from juicerx.phy.packets.modulation import Constellation, constellation_of
from juicerx.phy.packets.polar import Polar, polar_of
from juicerx.phy.packets.scrambling import scrambling
from juicerx.phy.packets.verification import margin_beyond_doubt, surprise
from juicerx.phy.reception import Reception

_POWER_STEPS = 8  # toward the residual's strongest direction
_HEADROOM = 1.4  # of a UE's capacity on its own, over the bits that it must carry, below which the attempt mostly fails


class _Ues(NamedTuple):
    """The active ones, in the units of `Candidates`."""

    pilots: np.ndarray
    norms: np.ndarray  # of the pilots as given
    amplitudes: np.ndarray
    variances: np.ndarray
    bases: np.ndarray
    slots: np.ndarray
    channels: np.ndarray
    errors: np.ndarray
    flips: np.ndarray  # their scrambling


class _Format(NamedTuple):
    polar: Polar
    constellation: Constellation
    margin: float


def with_packets(
    model: Model, options: Options, y: np.ndarray, data: np.ndarray, pilots: Reception, mode_errors: np.ndarray
) -> tuple[Reception, Observation | None] | None:
    """From the answer to a decided block's `pilots`. None unless every packet is beyond doubt, and they leave noise."""
    assert model.frame is not None
    packet, noise = model.frame.waveform, pilots.noise_variance
    if not (packet.payload_bits and len(pilots.active)) or options.code or options.llrs:
        return None
    rows = model.ids.searchsorted(pilots.active)
    norms, deviation = model.norms[rows], math.sqrt(noise)
    ues = _Ues(
        pilots=model.pilots[rows],
        norms=norms,
        amplitudes=packet.data_amplitude / norms if packet.data_amplitude else np.full(len(rows), len(y) ** -0.5),
        variances=model.variances[rows] / noise,
        bases=model.bases,
        slots=model.slots[rows],
        channels=pilots.channels * (norms[:, None] / deviation),
        errors=mode_errors,
        flips=scrambling(pilots.active, packet.scrambling_id or 0, packet.coded_bits),
    )
    margin = margin_beyond_doubt(packet.payload_bits, packet.coded_bits)
    form = _Format(polar_of(packet.payload_bits, packet.coded_bits), constellation_of(packet.bits_per_symbol), margin)
    block = np.concatenate([y, data[: packet.data_length]]) / deviation
    payloads = np.empty((len(rows), packet.payload_bits), np.uint8)
    if (found := _solve(block, ues, form, payloads, deviation, options.learn)) is None:
        return None
    (channels, errors), seen = found
    sure = np.ones(len(rows))
    reception = replace(
        pilots, channels=channels, error_variance=errors, confidence=sure, delivered=sure > 0, payloads=payloads
    )
    return reception, seen._replace(ues=pilots.active[seen.ues]) if len(seen.ues) else None


@whole_kernel
def _solve(
    y: np.ndarray, ues: _Ues, form: _Format, payloads: np.ndarray, deviation: float, learn: bool
) -> tuple[tuple[np.ndarray, np.ndarray], Observation] | None:
    (count, length), dimensions = ues.pilots.shape, y.shape[1]
    symbols = np.zeros((1, count, len(y) - length), np.complex128)
    if not _delivers_all(y[length:], ues, form, symbols, payloads):
        return None

    signatures, nothing = np.empty((count, len(y)), np.complex128), np.zeros((count, count), np.complex128)
    for k in range(count):
        for n in range(len(y)):
            signatures[k, n] = ues.pilots[k, n] if n < length else ues.amplitudes[k] * symbols[0, k, n - length]
    pilots, rows, norms = fewest_rows(signatures, nothing, y)
    variances = ues.variances.copy()
    for k in range(count):
        for m in range(dimensions):
            variances[k, m] *= norms[k] ** 2
        for n in range(len(y)):
            signatures[k, n] *= 1 / norms[k]
        norms[k] *= ues.norms[k]
    edges = edges_of(variances, 1.0)
    if edges[-1] > DIRECT_MODES:
        return None
    system = System(rows.astype(np.complex64), pilots.astype(np.complex64), variances, ues.bases, ues.slots, edges)
    fit, _ = solve_directly(system)

    residual, _ = left_by(signatures, nothing, fit.channels.astype(np.complex128), y)
    spare = len(y) - fit.freedom / dimensions
    level = energy(residual.reshape(residual.size)) / (spare * dimensions)
    left, right = np.empty((1, len(y)), np.complex128), np.empty((1, dimensions), np.complex128)
    has_peak = strongest_mode(residual, left, right, _POWER_STEPS) > level * noise_edge(spare, dimensions)
    if has_peak or level > 1 + DEVIATIONS / math.sqrt(spare * dimensions):
        return None

    seen = Observation(np.empty(0, np.int64), residual[:0], norms[:0], norms[:0], np.empty((0, 0)))
    if learn:
        seen = trusted(despread(y, signatures, np.zeros(count)), np.ones(count), deviation / norms)
    return in_users_units(fit.channels, fit.error_variance, deviation, norms, np.arange(count)), seen


@inline
def _delivers_all(data: np.ndarray, ues: _Ues, form: _Format, symbols: np.ndarray, payloads: np.ndarray) -> bool:
    """Sets the `symbols`, (1, K, D), and the `payloads`. See `equaliser`, whose sites here stay as they began."""
    count, dimensions = ues.channels.shape
    gains, errors = np.empty((1, count, dimensions), np.complex128), np.empty((count, dimensions))
    for k in range(count):
        for m in range(dimensions):
            gains[0, k, m] = ues.amplitudes[k] * ues.channels[k, m]
            errors[k, m] = ues.amplitudes[k] ** 2 * ues.errors[k, m]
    noise = summed_covariance(ues.bases, ues.slots, errors)
    for m in range(dimensions):
        noise[m, m] += 1
    overlaps, matched = matched_filters(gains, noise, data.T.copy().reshape(1, dimensions, len(data)))
    for k in range(count):
        if len(data) * np.log2(1 + overlaps[0, k, k].real) < _HEADROOM * (payloads.shape[1] + form.margin):
            return False

    gammas = np.ones(count)
    outputs, noises = np.empty((1, len(data)), np.complex128), np.empty((1, len(data)))
    waiting, before = count, count + 1
    while 0 < waiting < before:
        before = waiting
        precisions, e, _ = under_sites(overlaps, matched, symbols, gammas)
        for k in range(count):
            if gammas[k] > 0:
                for n in range(len(data)):
                    outputs[0, n] = e[0, k, n] * (form.constellation.turn.conjugate() * (1 / precisions[k, 0]))
                    noises[0, n] = max(1 / precisions[k, 0] - 1, 1e-12)
                llrs = demap(outputs, noises, form.constellation.levels, form.constellation.parts).llrs
                if _verifies(llrs, ues.flips[k], form, symbols[0, k], payloads[k]):
                    gammas[k] = 0
                    waiting -= 1
    return waiting == 0


@inline
def _verifies(llrs: np.ndarray, flips: np.ndarray, form: _Format, symbols: np.ndarray, payload: np.ndarray) -> bool:
    """One UE's packet, from its LLRs, (1, E). If so, this sets its `symbols` and its `payload`."""
    polar = form.polar
    for n, flip in enumerate(flips):
        llrs[0, n] *= 1.0 - 2 * flip
    found = decode(llrs, polar.checks, polar.places, polar.unsent, len(payload))
    sums = np.zeros(len(flips), np.float32)
    for place in range(len(payload)):
        payload[place] = found[0, place]
        for n in range(len(flips) if payload[place] else 0):
            sums[n] += polar.generator[place, n]
    bits = np.empty(llrs.shape, np.int64)
    for n in range(len(flips)):
        bits[0, n] = np.int64(sums[n]) & 1
    if len(flips) - len(payload) - surprise(llrs, bits)[0] <= form.margin:
        return False
    per_symbol = len(flips) // len(symbols)
    for n in range(len(symbols)):
        label = 0
        for place in range(n * per_symbol, (n + 1) * per_symbol):
            label = 2 * label + (bits[0, place] != flips[place])
        symbols[n] = form.constellation.points[label]
    return True
