"""One block from samples to answer.

    Y = sum over active UEs of diag(phi_i) H_i + W,        Cov(H_i) = T_i (x) R_i,        Cov(W) = I (x) Sigma

In a synchronised cell every row of H_i is the same x_i. Delays and frequency offsets make T_i another matrix of low
rank. The block is whitened against Sigma, the active UEs are detected, the result is diagnosed, their channels are
estimated, and what the block shows of R_i, T_i and Sigma is noted for learning. Where data follow the pilots,
`packets` decodes them, and revises who was active and their channels. `decided` answers a block of pilots that leaves
no doubt in one compiled call.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from juicerx.phy import decided
from juicerx.phy.decided import Attempt
from juicerx.phy.detection import ep
from juicerx.phy.detection.ep.kernels.propagation import Outcome
from juicerx.phy.detection.registry import DETECTORS
from juicerx.phy.detection.result import Detection
from juicerx.phy.diagnosis import antennas, shared_pilots
from juicerx.phy.diagnosis.capacity import within_capacity
from juicerx.phy.diagnosis.fit import FITTING, Diagnosis, Impression, diagnose, impression_of, misdescribes
from juicerx.phy.estimation.channels import Known, estimate_channels
from juicerx.phy.learning.noise import Offer
from juicerx.phy.learning.snapshots import Observation, observe
from juicerx.phy.model.cell import Model
from juicerx.phy.model.problem import Problem
from juicerx.phy.model.time_limit import CUT_SHORT, NO_LIMIT, TimeLimit
from juicerx.phy.options import Options
from juicerx.phy.packets import lessons
from juicerx.phy.packets.answer import answer_with_packets, no_packets
from juicerx.phy.packets.block import Block
from juicerx.phy.packets.decided import with_packets
from juicerx.phy.packets.loop import Loop, Start
from juicerx.phy.reception import Reception

_NO_SIGNAL = "no signal: every sample is zero; is the radio running?"
_SETTLED_BY_PACKETS = "overload", "shared pilot", "poor fit"  # doubts about who sent


class Result(NamedTuple):
    reception: Reception
    offer: Offer | None  # to learn the noise from; None if the block teaches nothing of it
    observation: Observation | None  # to learn covariances from
    impression: Impression | None = None  # to tell whether the cell fits its traffic


class _Pilots(NamedTuple):
    """What a block's pilot rows show."""

    model: Model  # without its dead antennas
    detection: Detection  # on `model.merged`
    start: Start  # on `model`
    diagnosis: Diagnosis


def receive(
    model: Model,
    options: Options,
    y: np.ndarray,
    time_limit: TimeLimit = NO_LIMIT,
    attempt: Attempt | None = None,
    data: np.ndarray | None = None,
) -> Result:
    """Without a time limit, the result depends on the model, the options and the samples alone.

    `y` and `data` have been checked, and have been through `Model.split`. `attempt` is what `decided` has made of this
    block, if that has been done together with others.
    """
    attempt = attempt or decided.attempts(model, options, y[None])[0]
    if answered := _answered(model, options, y, data, attempt):
        reception, observation = answered
        offer = Offer(False, lambda: (y, detect(model, options, y, outcome=attempt.outcome))) if options.learn else None
        return Result(reception, offer, observation, FITTING if len(reception.active) else None)
    if not y.any():
        return Result(nobody(model, options, _NO_SIGNAL, with_data=data is not None), None, None)
    found = (_decided if attempt.reception else _solved)(model, options, y, time_limit, attempt)
    detection, decision, diagnosis = found.detection, found.start.detection, found.diagnosis

    loop = None
    if data is not None:
        loop = _delivery(found, options, data)
        diagnosis = diagnosis.without(_SETTLED_BY_PACKETS) if loop.explains_all else diagnosis
    if time_limit.cut_short:
        diagnosis.warnings.append(CUT_SHORT)

    impression = impression_of(detection, diagnosis) if options.learn or model.warning else None
    diagnosis = diagnosis.under(model.warning)
    if loop:
        reception = answer_with_packets(loop, options, diagnosis)
    else:
        reception = answer(diagnosis.capped(decision), options, diagnosis)

    if not (options.learn and diagnosis.ceiling):
        return Result(reception, None, None, impression)
    solved = partial(lessons.thinned, loop) if loop and lessons.hides_the_noise(loop) else lambda: (y, detection)
    offer = None if misdescribes(model.warning) else Offer(bool(detection.stated), solved)
    observation = lessons.observe_packets(loop) if loop and loop.ues.delivered.any() else observe(decision)
    return Result(reception, offer, observation, impression)


def _answered(
    model: Model, options: Options, y: np.ndarray, data: np.ndarray | None, attempt: Attempt
) -> tuple[Reception, Observation | None] | None:
    """None unless the block is decided, with its packets if it has data."""
    if attempt.reception is None or attempt.mode_errors is None:
        return None
    if data is None:
        return attempt.reception, attempt.observation
    return with_packets(model, options, y, data, attempt.reception, attempt.mode_errors)


def _solved(model: Model, options: Options, y: np.ndarray, time_limit: TimeLimit, attempt: Attempt) -> _Pilots:
    faults = antennas.faults_of(y)
    model = model.without_antennas(faults.dead, time_limit)
    detection = detect(model.merged, options, y, time_limit, attempt.outcome)
    diagnosis = diagnose(detection, ep.second_opinion)
    decision, warnings = _decision(detection, model)
    diagnosis.warnings += antennas.warnings(y, faults, detection) + warnings
    return _Pilots(model, detection, Start.of(decision), diagnosis)


def _decided(model: Model, options: Options, y: np.ndarray, time_limit: TimeLimit, attempt: Attempt) -> _Pilots:
    outcome, reception, _, mode_errors = attempt
    assert outcome is not None
    assert reception is not None
    assert mode_errors is not None
    problem = Problem.of(model, y, options.noise_level, options.activity_rate)
    problem.time_limit = time_limit
    detection = Detection(problem, outcome.probabilities, outcome.iterations, True, probabilistic=True)
    rows = model.ids.searchsorted(reception.active)
    channels = reception.channels * (model.norms[rows, None] * problem.unit**-0.5)
    return _Pilots(model, detection, Start(detection, rows, channels, mode_errors), Diagnosis(reception.misfit, []))


def _decision(detection: Detection, model: Model) -> tuple[Detection, list[str]]:
    """From a detection on `model.merged` to the cell's own UEs, with any warning about shared pilots."""
    decision = within_capacity(detection)
    return shared_pilots.split(decision, model) if model.geometry or model.pilot_groups is not None else (decision, [])


def _delivery(found: _Pilots, options: Options, data: np.ndarray) -> Loop:
    """Any detector may start the loop. `ep` looks for the UEs that it has missed."""
    model, start, problem = found.model, found.start, found.start.detection.problem
    if not found.diagnosis.under(model.warning).ceiling:
        start = start._replace(detection=replace(start.detection, confidence=np.zeros(len(model.ids))))

    def detect_again(y: np.ndarray, rate: float) -> Detection:
        own = replace(options, detector="ep", activity_rate=options.activity_rate or rate)
        return _decision(detect(model.merged, own, y, problem.time_limit), model)[0]

    loop = Loop(Block.of(problem, data, options.code), start, options.min_confidence)
    loop.run(detect_again)
    return loop


def detect(
    model: Model, options: Options, y: np.ndarray, time_limit: TimeLimit = NO_LIMIT, outcome: Outcome | None = None
) -> Detection:
    """`outcome` is that of `ep`'s first propagation, if it has been done."""
    options.check_for(model.geometry)
    problem = Problem.of(model, y, options.noise_level, options.activity_rate)  # this whitens the block
    problem.time_limit = time_limit
    detector = partial(ep.detect, outcome=outcome) if outcome else DETECTORS[options.detector]
    return detector(problem, **options.hyperparameters.get(options.detector, {}))


def answer(detection: Detection, options: Options, diagnosis: Diagnosis | None = None) -> Reception:
    """Report the UEs above `min_confidence`, with their channels."""
    problem = detection.problem
    rows = (detection.confidence > options.min_confidence).nonzero()[0]
    known = Known(problem, detection.posterior, detection.channels, detection.groups)
    estimate, misfit, responses = estimate_channels(options.estimator, known, rows, options.responses)
    return Reception(
        channels=estimate.channels,
        error_variance=estimate.error_variance,
        active=problem.model.ids[rows],
        confidence=detection.confidence[rows],
        noise_variance=problem.unit * problem.noise,
        iterations=detection.iterations,
        converged=detection.converged,
        misfit=diagnosis.misfit if diagnosis else misfit,
        warnings=diagnosis.warnings if diagnosis else [],
        responses=responses,
        scores=problem.model.for_every_ue(detection.confidence) if options.scores else None,
        **_offsets(problem, rows),
    )


def nobody(model: Model, options: Options, warning: str, converged: bool = True, with_data: bool = False) -> Reception:
    """The answer to a block that is not solved. It has the members of any other answer of its cell."""
    axes = model.geometry.axes if model.geometry else []
    return Reception(
        channels=np.empty((0, model.antennas), complex),
        error_variance=np.empty(0),
        active=np.empty(0, np.int64),
        confidence=np.empty(0),
        noise_variance=options.noise_level or model.learned_noise or 0.0,
        iterations=0,
        converged=converged,
        misfit=0.0,
        warnings=[warning],
        responses=np.empty((0, model.pilot_length, model.antennas), complex) if options.responses else None,
        scores=model.for_every_ue(np.zeros(len(model.ids))) if options.scores else None,
        **{f"{axis.name}s": np.empty(0) for axis in axes if axis.high > axis.low},
        **(no_packets(model.frame, options) if with_data and model.frame else {}),
    )


def _offsets(problem: Problem, rows: np.ndarray) -> dict[str, np.ndarray]:
    """`delays` and `frequency_offsets`, as far as the cell allows for them."""
    if problem.timing is None or problem.row_modes is None:
        return {}
    found = zip(problem.timing.geometry.axes, problem.row_modes.offsets[rows].T, strict=True)
    return {f"{axis.name}s": offsets / axis.radians for axis, offsets in found if axis.high > axis.low}
