"""The channel estimates that a reply carries, in the user's own coordinates and units."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from juicerx.phy.estimation.mmse import Posterior, joint_posterior
from juicerx.phy.estimation.offsets import Fitted
from juicerx.phy.estimation.responses import at_origin, on_rows
from juicerx.phy.estimation.standalone import least_squares
from juicerx.phy.kernels.jit import short_kernel
from juicerx.phy.kernels.records import SHARED
from juicerx.phy.model.cell import Model
from juicerx.phy.model.problem import Problem
from juicerx.phy.reception import Estimate

ESTIMATORS = ("mmse", "ls", "detector")
_DEPENDENT = 1e-5  # singular value of unit-norm pilots, below which they are not independent


class Known(NamedTuple):
    """What detection leaves for estimation to use."""

    problem: Problem
    posterior: Posterior | None  # of the UEs that the detector calls active
    own_channels: np.ndarray | None  # (N, D), the detector's own estimate
    groups: np.ndarray | None  # see `Detection`


class Estimated(NamedTuple):
    estimate: Estimate
    misfit: float  # with these UEs active
    responses: np.ndarray | None


def estimate_channels(estimator: str, known: Known, rows: np.ndarray, responses: bool = False) -> Estimated:
    problem = known.problem
    model, posterior = _posterior_for(known, rows)
    found = _mmse(model, posterior)  # with offsets, one row for each row mode of each UE
    with_stand_ins = len(posterior.rows) > len(rows)
    wanted: np.ndarray | slice = slice(None)
    if with_stand_ins:
        wanted = np.repeat(np.isin(model.ids[posterior.rows], problem.model.ids[rows]), problem.modes_per_ue)
        found = Estimate(found.channels[wanted], found.error_variance[wanted])

    if estimator == "ls":
        found = _least_squares(problem, rows, found, with_stand_ins)
    elif estimator == "detector" and known.own_channels is not None:
        found = _beside(found, model.whitener.unwhitened(known.own_channels[rows]) / math.sqrt(problem.noise))
    deviation = math.sqrt(problem.unit * problem.noise)
    owners = rows if problem.row_modes is None else np.repeat(rows, problem.modes_per_ue)
    channels, errors = in_users_units(found.channels, found.error_variance, deviation, problem.model.norms, owners)
    if problem.row_modes is None and not responses:
        return Estimated(Estimate(channels, errors), posterior.misfit, None)

    by_mode = channels.reshape(len(rows), problem.modes_per_ue, model.antennas)
    found = Estimate(channels, errors)
    if problem.row_modes is not None:
        whitened = posterior.row_fit.channels[wanted].reshape(*by_mode.shape[:2], model.whitener.dimensions)
        fitted = Fitted(whitened, posterior.residual)
        found = at_origin(problem, rows, by_mode, errors.reshape(by_mode.shape[:2]), fitted)
    return Estimated(found, posterior.misfit, on_rows(problem, rows, by_mode) if responses else None)


def _posterior_for(known: Known, rows: np.ndarray) -> tuple[Model, Posterior]:
    """The joint MMSE posterior of these rows, and the model whose rows it names.

    Where someone sent a shared pilot and nobody on it is reported, the most probable sender stands in.
    """
    problem, posterior = known.problem, known.posterior
    if posterior is not None and known.groups is not None:
        groups = known.groups
        unreported = (groups[posterior.rows] >= 0) & ~np.isin(groups[posterior.rows], groups[rows])
        rows = np.union1d(rows, posterior.rows[unreported])
        posterior = None
    if problem.model.whitener.forward is not None:
        loaded = (problem.loadings[rows] > 0) & (problem.model.slots[rows] != SHARED)
        if loaded.any():
            problem = _with_coloured_loadings(problem, rows, loaded)
            return problem.model, joint_posterior(problem, np.arange(len(rows)))
    if posterior is None or len(rows) != len(posterior.rows):  # the sets above two levels of confidence are nested
        posterior = joint_posterior(problem, rows)
    return problem.model, posterior


def _with_coloured_loadings(problem: Problem, rows: np.ndarray, loaded: np.ndarray) -> Problem:
    """Detection loads a covariance's diagonal in whitened coordinates, which keeps its eigenvectors.

    In the user's coordinates that loading has the noise's colour, and would let interference into the estimate. So here
    it gets the colour of a typical channel, in a problem of these rows alone.
    """
    model = problem.model
    covariances = model.covariances(rows[loaded], model.variances[rows[loaded]] / 2)
    covariances += problem.loadings[rows[loaded], None, None] * problem.unit * np.diag(model.whitener.unit_spectrum)
    found = problem.part(rows)
    model = found.model.with_covariances(loaded.nonzero()[0], covariances)
    return replace(found, model=model, loadings=found.loadings * ~loaded)


def _mmse(model: Model, posterior: Posterior) -> Estimate:
    """In the user's coordinates."""
    fit, count = posterior.row_fit, len(posterior.rows)
    if model.whitener.backward is None:
        return Estimate(fit.channels, fit.error_variance)
    by_ue = fit.mode_errors.reshape(count, len(fit.channels) // max(count, 1), model.whitener.dimensions)
    return Estimate(model.whitener.unwhitened(fit.channels), unwhitened_errors(model, posterior.rows, by_ue).ravel())


def unwhitened_errors(model: Model, rows: np.ndarray, mode_errors: np.ndarray) -> np.ndarray:
    """From those of each mode, (K, Q, D), to the mean per antenna, (K, Q)."""
    backward = model.whitener.backward
    if backward is None:
        return mode_errors.sum(axis=2) / model.antennas
    slots = model.slots[rows]
    own = slots != SHARED
    energies = np.tile(np.sum(np.abs(backward) ** 2, axis=0), (len(slots), 1))  # of each mode, unwhitened
    if own.any():
        vectors = model.bases[slots[own]].reshape(-1, model.whitener.dimensions) @ backward.T
        energies[own] = np.vecdot(vectors, vectors).real.reshape(-1, model.whitener.dimensions)
    return np.vecdot(mode_errors, energies[:, None]) / model.antennas


def _least_squares(problem: Problem, rows: np.ndarray, mmse: Estimate, with_stand_ins: bool) -> Estimate:
    """Its error is noise alone while these UEs are all that sent, on independent pilots."""
    whitener = problem.model.whitener
    pilots = problem.pilots[rows]
    y = whitener.unwhitened(problem.y) / math.sqrt(problem.noise)
    found = least_squares(y, pilots.T, float(whitener.shape.diagonal().real.mean()))
    if problem.row_modes is not None:  # it takes each channel as flat
        flat = np.zeros_like(mmse.channels, complex)
        flat[:: problem.modes_per_ue] = found.channels
        return _beside(mmse, flat)
    if with_stand_ins or np.linalg.matrix_rank(pilots, _DEPENDENT) < len(rows):
        return _beside(mmse, found.channels)
    return found


def _beside(mmse: Estimate, channels: np.ndarray) -> Estimate:
    """Given y, any estimate's expected error is the MMSE estimate's plus its distance from that."""
    return Estimate(channels, mmse.error_variance + np.mean(np.abs(channels - mmse.channels) ** 2, axis=1))


@short_kernel
def in_users_units(
    channels: np.ndarray, errors: np.ndarray, deviation: float, norms: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Channels and error variances, from units of the noise's `deviation` and of unit-norm pilots."""
    scaled_channels = np.empty(channels.shape, np.complex128)
    scaled_errors = np.empty(len(rows))
    for k, row in enumerate(rows):
        scale = deviation / norms[row]
        scaled_errors[k] = errors[k] * scale**2
        for m in range(channels.shape[1]):
            scaled_channels[k, m] = channels[k, m] * scale
    return scaled_channels, scaled_errors
