"""Successive cancellation of a polar code, with a list (Tal and Vardy 2015) and in LLRs (Balatsoukas-Stimming 2015).

Layer s of the code's tree has nodes of 2^s bits. Each path keeps one node of each layer, at `[2^s, 2^(s + 1))` of its
own row of an array. All paths write a layer at the same time, so a path that splits copies no bits: it only notes
whose row holds each of its layers.
"""

from typing import NamedTuple

import numpy as np

from juicerx.phy.kernels.jit import fused_step, kernel, step

LIST_SIZE = 8


class _Paths(NamedTuple):
    llrs: np.ndarray  # (list, 2 N)
    sums: np.ndarray  # (list, 2 N), the code bits of each layer's finished left node, as signs
    owners: np.ndarray  # (2, list, 2, layers): whose `llrs` and whose `sums` each path reads; and room for the next
    metrics: np.ndarray  # (2 list,), nats against each path, or against each of its two continuations
    syndromes: np.ndarray  # (2, list), and room for the next
    choices: np.ndarray  # (N, list), twice the path that each one came from, plus its bit


@kernel
def decode(llrs: np.ndarray, checks: np.ndarray, places: np.ndarray, unsent: np.ndarray, count: int) -> np.ndarray:
    """(K, E) LLRs to (K, `count`) payload bits. The other arguments are a `Polar`'s.

    It takes the likeliest word that passes the CRC, or else the likeliest. Only a word that fails gets the list.
    """
    size = len(checks)
    layers = int(np.log2(size) + 0.5) + 1
    paths = _Paths(
        np.empty((LIST_SIZE, 2 * size), np.float32),
        np.empty((LIST_SIZE, 2 * size), np.float32),
        np.empty((2, LIST_SIZE, 2, layers), np.int32),
        np.empty(2 * LIST_SIZE, np.float32),
        np.empty((2, LIST_SIZE), np.int64),
        np.empty((size, LIST_SIZE), np.int32),
    )
    found = np.empty((len(llrs), count), np.uint8)
    for k in range(len(llrs)):
        for n in range(size):
            paths.llrs[0, size + n] = unsent[n]
        for n, place in enumerate(places):
            paths.llrs[0, size + place] += llrs[k, n]
        if not _search(paths, checks, 1, found[k]):
            _search(paths, checks, LIST_SIZE, found[k])
    return found


@step
def _search(paths: _Paths, checks: np.ndarray, most: int, payload: np.ndarray) -> bool:
    """Sets the `payload`, and returns whether it passes the CRC."""
    size, top = len(checks), paths.owners.shape[3] - 1
    for layer in range(top + 1):
        paths.owners[0, 0, 0, layer] = 0
    paths.metrics[0] = 0
    paths.syndromes[0, 0] = 0
    alive = 1
    side = 0  # of `owners` and `syndromes` that is in use
    information = 0
    bit = 0
    while bit < size:
        leaf = _frozen_layer(checks, bit)
        for path in range(alive):
            _descend(paths, side, path, bit, leaf)
        if checks[bit]:
            alive = _split(paths, side, alive, most, information, checks[bit])
            side = 1 - side
            for path in range(alive):
                _ascend(paths, side, path, bit, 0, 1.0 - 2 * (paths.choices[information, path] & 1))
            information += 1
        else:
            for path in range(alive):
                for n in range(1 << leaf, 2 << leaf):
                    paths.metrics[path] += max(-paths.llrs[path, n], np.float32(0))
                _ascend(paths, side, path, bit, leaf, 1.0)
        bit += 1 << leaf

    best = 0
    for path in range(1, alive):
        passes, best_passes = paths.syndromes[side, path] == 0, paths.syndromes[side, best] == 0
        if passes > best_passes or (passes == best_passes and paths.metrics[path] < paths.metrics[best]):
            best = path
    passed = paths.syndromes[side, best] == 0
    for n in range(information - 1, -1, -1):
        if n < len(payload):
            payload[n] = paths.choices[n, best] & 1
        best = paths.choices[n, best] >> 1
    return passed


@fused_step
def _frozen_layer(checks: np.ndarray, bit: int) -> int:
    """That of the largest node from this bit on whose bits are all frozen, which needs no descent; or else 0."""
    end = bit
    while end < len(checks) and not checks[end]:
        end += 1
    layer = 0
    while not bit >> layer & 1 and bit + (2 << layer) <= end:
        layer += 1
    return layer


@fused_step
def _descend(paths: _Paths, side: int, path: int, bit: int, leaf: int) -> None:
    """Compute the LLRs down to layer `leaf`, from the lowest node that this bit shares with the one before."""
    first = leaf
    while first < paths.owners.shape[3] - 2 and not bit >> first & 1:
        first += 1
    for layer in range(first, leaf - 1, -1):
        width = 1 << layer
        above = paths.llrs[paths.owners[side, path, 0, layer + 1], 2 * width :]
        node = paths.llrs[path, width:]
        if bit >> layer & 1:
            signs = paths.sums[paths.owners[side, path, 1, layer], width:]
            for n in range(width):
                node[n] = above[np.uint64(width + n)] + signs[n] * above[n]
        else:
            for n in range(width):
                left, right = above[n], above[np.uint64(width + n)]
                node[n] = np.copysign(min(abs(left), abs(right)), left * right)
        paths.owners[side, path, 0, layer] = path


@fused_step
def _ascend(paths: _Paths, side: int, path: int, bit: int, leaf: int, sign: float) -> None:
    """Compute the code bits of the largest node that ends with this one of layer `leaf`, whose bits are all `sign`."""
    last = leaf
    while bit >> last & 1:
        last += 1
    node = paths.sums[path, 1 << last : 2 << last]
    for n in range(len(node) - (1 << leaf), len(node)):
        node[np.uint64(n)] = sign
    for layer in range(leaf, last):
        width = 1 << layer
        left = paths.sums[paths.owners[side, path, 1, layer], width:]
        both = node[len(node) - 2 * width :]
        for n in range(width):
            both[n] = left[n] * both[np.uint64(width + n)]
    paths.owners[side, path, 1, last] = path


@fused_step
def _split(paths: _Paths, side: int, alive: int, most: int, information: int, check: int) -> int:
    """Keep the `most` likeliest continuations, on the other side. Returns how many there are."""
    metrics, choices = paths.metrics, paths.choices[information]
    for path in range(alive):
        choices[path] = 2 * path + (paths.llrs[path, 1] < 0)
        metrics[LIST_SIZE + path] = metrics[path] + abs(paths.llrs[path, 1])  # with the other bit
    kept = alive
    for path in range(alive):
        place = kept
        if kept == most:
            place = 0
            for other in range(1, kept):
                place = other if metrics[other] > metrics[place] else place
        if place == kept or metrics[LIST_SIZE + path] < metrics[place]:
            kept += place == kept
            metrics[place] = metrics[LIST_SIZE + path]
            choices[place] = 2 * path + (paths.llrs[path, 1] >= 0)
    for path in range(kept):
        parent = choices[path] >> 1
        paths.syndromes[1 - side, path] = paths.syndromes[side, parent] ^ check * (choices[path] & 1)
        for layer in range(paths.owners.shape[3]):
            paths.owners[1 - side, path, 0, layer] = paths.owners[side, parent, 0, layer]
            paths.owners[1 - side, path, 1, layer] = paths.owners[side, parent, 1, layer]
    return kept
