"""A continuous capture by a radio whose clock is off, from the sinc pulse of every symbol."""

import numpy as np

from reference import gaussian

_TAILS = 300  # samples on each side of a block


def captured(blocks, starts, ppm, length, noise_variance, seed=0):
    """`blocks` are without noise, and block n begins at sample `starts[n]`."""
    samples = np.sqrt(noise_variance) * gaussian(np.random.default_rng(seed), length, blocks[0].shape[1])
    for block, start in zip(blocks, starts, strict=True):
        near = np.arange(max(int(start) - _TAILS, 0), min(int(start) + len(block) + _TAILS, length))
        samples[near] += np.sinc((near[:, None] - start) / (1 + ppm * 1e-6) - np.arange(len(block))) @ block
    return samples
