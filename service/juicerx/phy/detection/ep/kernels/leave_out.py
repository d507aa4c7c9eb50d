"""What a block shows of any signature, once one UE's whole site has been taken out.

A site with row modes A, covariance Gamma and mean m adds A Gamma A^H to C, and A m to the block's mean. With the
residual E, J = A^H C^-1 A and K = (I - Gamma J)^-1 Gamma, the Woodbury identity gives for signatures s and t

    s^H C_-^-1 t   = s^H C^-1 t + k_s K k_t^H,                           k_s = s^H C^-1 A
    s^H C_-^-1 E_- = s^H C^-1 E + k_s (m + K (A^H C^-1 E + J m))

Signatures are rows here, and are whitened against C first, so that each product is a plain inner product.
"""

from typing import NamedTuple

import numpy as np

from juicerx.phy.detection.ep.kernels.likelihood import Form, Likelihood, whiten_rows, widest
from juicerx.phy.kernels.jit import fused_step, inline, step
from juicerx.phy.kernels.linalg import ADD, CONJUGATE, SET, matmul
from juicerx.phy.kernels.simd import combine, energy
from juicerx.phy.kernels.small import solve_in_place


class Site(NamedTuple):
    modes: np.ndarray  # (count, L), A
    covariance: np.ndarray  # (Q, Q), Gamma
    means: np.ndarray  # (count, D), m


class View(NamedTuple):
    """The block without one site, and some signatures in it."""

    modes: np.ndarray  # (Q, widest), the site's, whitened
    gain: np.ndarray  # (Q, Q), K
    pull: np.ndarray  # (Q, D), what k_s multiplies
    whitened: np.ndarray  # (S, widest), the signatures
    overlaps: np.ndarray  # (S, Q), k_s
    gained: np.ndarray  # (S, Q), k_s K
    matched: np.ndarray  # (S, D), s^H C_-^-1 E_-
    squares: np.ndarray  # (2, Q, Q), scratch in double precision
    small: np.ndarray  # (Q, Q), scratch


class Seen(NamedTuple):
    """The sizes of what is in a view."""

    modes: int  # of the site
    width: int  # of a whitened vector


@inline
def new_view(signatures: int, most_modes: int, y: np.ndarray) -> View:
    """For up to so many signatures, which are at least `most_modes`."""
    width, dimensions = widest(len(y)), y.shape[1]
    return View(
        np.empty((most_modes, width), y.dtype),
        np.empty((most_modes, most_modes), y.dtype),
        np.empty((most_modes, dimensions), y.dtype),
        np.empty((signatures, width), y.dtype),
        np.empty((signatures, most_modes), y.dtype),
        np.empty((signatures, most_modes), y.dtype),
        np.empty((signatures, dimensions), y.dtype),
        np.empty((2, most_modes, most_modes), np.complex128),
        np.empty((most_modes, most_modes), y.dtype),
    )


@fused_step
def leave_out(site: Site, form: Form, found: Likelihood, view: View) -> Seen:
    count = len(site.modes)
    if not count:
        return Seen(0, form.width)
    rows, pull, small = view.matched[:count], view.pull[:count], view.small[:count, :count]
    whiten_rows(view.modes, site.modes, form, found)
    _inner_products(small, view.modes, view.modes, form.width)  # J
    matrix, gain = view.squares[0], view.squares[1]
    for q in range(count):
        for p in range(count):
            entry = 1.0 + 0j if p == q else 0j
            for n in range(count):
                entry -= site.covariance[q, n] * small[n, p]
            matrix[q, p] = entry
            gain[q, p] = site.covariance[q, p]
    solve_in_place(matrix, gain, count)

    matmul(rows, view.modes[:count, : form.width], found.whitened, CONJUGATE)
    matmul(rows, small, site.means, ADD)
    for q in range(count):
        combine(pull[q], 1.0, site.means[q], 0.0, site.means[q])
        for p in range(count):
            view.gain[q, p] = gain[q, p]
    matmul(pull, view.gain[:count, :count], rows, ADD)
    return Seen(count, form.width)


@fused_step
def look(signatures: np.ndarray, own: int, seen: Seen, form: Form, found: Likelihood, view: View) -> None:
    """Put these signatures in the view. The first `own` are the site's modes. Follows `leave_out`."""
    count = len(signatures)
    for s in range(min(own, count)):
        combine(view.whitened[s][: seen.width], 1.0, view.modes[s], 0.0, view.modes[s])
    if own < count:
        whiten_rows(view.whitened[own:], signatures[own:], form, found)
    matmul(view.matched[:count], view.whitened[:count, : seen.width], found.whitened, CONJUGATE)
    if seen.modes:
        overlaps = view.overlaps[:count, : seen.modes]
        _inner_products(overlaps, view.whitened, view.modes, seen.width)
        matmul(view.gained[:count, : seen.modes], overlaps, view.gain, SET)
        matmul(view.matched[:count], overlaps, view.pull, ADD)


@fused_step
def precision(s: int, t: int, seen: Seen, view: View) -> complex:
    """s^H C_-^-1 t for two of the view's signatures."""
    one, other = view.whitened[s][: seen.width], view.whitened[t][: seen.width]
    found = complex(energy(one)) if s == t else _inner_product(one, other)
    for q in range(seen.modes):
        found += view.gained[s, q] * view.overlaps[t, q].conjugate()
    return found


@step
def _inner_products(out: np.ndarray, left: np.ndarray, right: np.ndarray, width: int) -> None:
    for s in range(out.shape[0]):
        for q in range(out.shape[1]):
            out[s, q] = _inner_product(left[s][:width], right[q][:width])


@fused_step
def _inner_product(left: np.ndarray, right: np.ndarray) -> complex:
    """left^H right."""
    real = imaginary = left[0].real - left[0].real  # a zero of their precision
    for n in range(len(left)):
        real += left[n].real * right[n].real + left[n].imag * right[n].imag
        imaginary += left[n].real * right[n].imag - left[n].imag * right[n].real
    return complex(real, imaginary)
