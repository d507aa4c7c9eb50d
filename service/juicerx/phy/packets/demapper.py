"""Apply the constellation to the equaliser's outputs: soft bits, and each symbol's posterior."""

import math
from typing import NamedTuple

import numpy as np

from juicerx.phy.kernels.jit import fused_step, kernel, step

MOST_LLR = 30.0
_NEGLIGIBLE = 40.0  # nats behind the nearest level
_LARGE = 1e200  # a product whose logarithm must be taken before it overflows


class Demapped(NamedTuple):
    llrs: np.ndarray  # (K, D times the bits per symbol)
    means: np.ndarray  # (K, D)
    variances: np.ndarray  # (K,), the mean over a UE's symbols
    distances: np.ndarray  # (K,), the mean of E|output - symbol|^2 over its stated variance: 1 if that is right
    log_ratios: np.ndarray  # (K,), of the outputs' likelihood if the UE sent, over that if it was silent
    information: np.ndarray  # (K,), about how many bits its LLRs carry


@kernel
def demap(outputs: np.ndarray, noises: np.ndarray, levels: np.ndarray, parts: int) -> Demapped:
    """`outputs` are symbols plus complex noise of the variances `noises`, both (K, D). See `Constellation`.

    Where a UE's outputs lie further from the constellation than that, its noise is taken to be so much greater.
    A UE with no noise is passed over, and gets zeros.
    """
    count, length = outputs.shape
    depth = int(np.log2(len(levels)) + 0.5)
    llrs = np.zeros((count, length * depth * parts))
    sums = np.zeros((4, count))
    found = Demapped(llrs, np.zeros((count, length), np.complex128), sums[0], sums[1], sums[2], sums[3])
    weights = np.empty(len(levels))
    for k in range(count):
        if noises[k, 0] > 0:
            _demap_ue(found, k, outputs[k], noises[k], 1.0, levels, parts, weights)
        if found.distances[k] > 1:
            _demap_ue(found, k, outputs[k], noises[k], found.distances[k], levels, parts, weights)
    return found


@step
def _demap_ue(
    found: Demapped,
    k: int,
    outputs: np.ndarray,
    noises: np.ndarray,
    excess: float,
    levels: np.ndarray,
    parts: int,
    weights: np.ndarray,
) -> None:
    length = len(outputs)
    depth = found.llrs.shape[1] // (length * parts)
    variances = distances = log_ratio = information = 0.0
    totals = 1.0  # a factor of the likelihood ratio
    for n in range(length):
        precision = 1 / (excess * noises[n])
        found.means[k, n] = 0
        for part in range(parts):
            x = outputs[n].imag if part else outputs[n].real
            log_ratio += _weigh(weights, levels, x, precision)
            total = mean = square = 0.0
            for i, level in enumerate(levels):
                total += weights[i]
                mean += weights[i] * level
                square += weights[i] * level * level
            mean /= total
            variance = max(square / total - mean * mean, 0.0)
            found.means[k, n] += 1j * mean if part else mean
            variances += variance
            distances += ((x - mean) ** 2 + variance) * precision
            totals *= total
            for bit in range(depth):
                zero = one = 0.0
                for i, weight in enumerate(weights):
                    if i >> (depth - 1 - bit) & 1:
                        one += weight
                    else:
                        zero += weight
                llr = 4 * x * levels[0] * precision if depth == 1 else math.log(zero / one)
                found.llrs[k, (n * depth + bit) * parts + part] = min(max(llr, -MOST_LLR), MOST_LLR)
                information += ((zero - one) / total) ** 2
        if totals > _LARGE:
            log_ratio, totals = log_ratio + math.log(totals), 1.0
    found.variances[k] = variances / length
    found.distances[k] = excess * distances * 2 / (parts * length)
    found.log_ratios[k] = log_ratio + math.log(totals) - length * parts * math.log(len(levels))
    found.information[k] = information


@fused_step
def _weigh(weights: np.ndarray, levels: np.ndarray, x: float, precision: float) -> float:
    """Set each level's likelihood over the nearest one's. Returns the log of that one's over silence."""
    best = -np.inf
    for i, level in enumerate(levels):
        weights[i] = (2 * x - level) * level * precision
        best = max(best, weights[i])
    for i, weight in enumerate(weights):
        weights[i] = 1.0 if weight == best else math.exp(max(weight - best, -_NEGLIGIBLE))
    return best
