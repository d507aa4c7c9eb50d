"""Apply the constellation to the equaliser's outputs: soft bits, and each symbol's posterior."""

import math
from typing import NamedTuple

import numpy as np

from juicerx.phy.kernels.jit import kernel

MOST_LLR = 30.0
_NEGLIGIBLE = 40.0  # nats behind the nearest level


class Demapped(NamedTuple):
    llrs: np.ndarray  # (K, D times the bits per symbol)
    means: np.ndarray  # (K, D)
    variances: np.ndarray  # (K,), the mean over a UE's symbols
    distances: np.ndarray  # (K,), the mean of E|output - symbol|^2 over its stated variance: 1 if that is right
    log_ratios: np.ndarray  # (K,), of the outputs' likelihood if the UE sent, over that if it was silent
    information: np.ndarray  # (K,), about how many bits its LLRs carry


@kernel
def demap(outputs: np.ndarray, noises: np.ndarray, levels: np.ndarray, parts: int) -> Demapped:
    """`outputs` are symbols plus complex noise of the variances `noises`, both (K, D). See `Constellation`."""
    count, length = outputs.shape
    depth = int(np.log2(len(levels)) + 0.5)
    llrs = np.empty((count, length * depth * parts))
    means = np.empty((count, length), np.complex128)
    variances, distances, log_ratios, information = np.zeros((4, count))
    weights = np.empty(len(levels))
    for k in range(count):
        for n in range(length):
            precision = 1 / noises[k, n]
            means[k, n] = 0
            for part in range(parts):
                x = outputs[k, n].imag if part else outputs[k, n].real
                best = -np.inf
                for i, level in enumerate(levels):
                    weights[i] = (2 * x - level) * level * precision
                    best = max(best, weights[i])
                total = mean = square = 0.0
                for i, level in enumerate(levels):
                    behind = best - weights[i]
                    weights[i] = 1.0 if behind == 0 else math.exp(-min(behind, _NEGLIGIBLE))
                    total += weights[i]
                    mean += weights[i] * level
                    square += weights[i] * level * level
                mean /= total
                variance = max(square / total - mean * mean, 0.0)
                means[k, n] += 1j * mean if part else mean
                variances[k] += variance / length
                distances[k] += ((x - mean) ** 2 + variance) * precision * 2 / (parts * length)
                log_ratios[k] += best + math.log(total / len(levels))
                for bit in range(depth):
                    zero = one = 0.0
                    for i in range(len(levels)):
                        if i >> (depth - 1 - bit) & 1:
                            one += weights[i]
                        else:
                            zero += weights[i]
                    llrs[k, (n * depth + bit) * parts + part] = min(max(math.log(zero / one), -MOST_LLR), MOST_LLR)
                    information[k] += ((zero - one) / total) ** 2
    return Demapped(llrs, means, variances, distances, log_ratios, information)
