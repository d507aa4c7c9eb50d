"""`check`: whether a cell's description fits some blocks, in plain words, and the changes that would make it fit."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from juicerx.errors import InvalidInput, TooLarge
from juicerx.phy import pipeline
from juicerx.phy.checking import layouts, search
from juicerx.phy.checking.description import Description, Mistake
from juicerx.phy.checking.trials import Trials, work_of
from juicerx.phy.detection.ep.effort import MOST_BLOCKS
from juicerx.phy.diagnosis.fit import LOST, NOISE_DB, RUN_CHECK
from juicerx.phy.model import checks
from juicerx.phy.model.cell import Model
from juicerx.phy.model.noise import Noise
from juicerx.phy.model.ues import LONGEST_PILOT, Ue
from juicerx.phy.model.waveform import Waveform
from juicerx.phy.options import Options
from juicerx.phy.reception import Reception, kind_of
from juicerx.phy.report import MOST_CHECKED, CheckReport

_MOST_WORK = 6e10  # multiplications for the search, and as many for the verdict: about ten seconds each
_FEWEST_SOLVES = 15  # ordinary blocks that this must pay for, or the cell is too large
_FEWEST_JUDGED = 4  # blocks that a verdict rests on, whatever they cost
_FEWEST_HEARD = 3  # transmissions, which false alarms do not reach
_MOST_FAILING = 1 / 3  # share of the blocks, under a description that fits
_OF_THE_TRAFFIC = "interference", "overload", "antenna", "shared pilot", "noise", "stale covariances"


class Cell(NamedTuple):
    """As it stands."""

    model: Model
    waveform: Waveform
    options: Options  # as stated
    noise: Noise
    ues: Mapping[int, Ue]


def check(cell: Cell, blocks: ArrayLike, progress: Callable[[float], None] | None = None) -> CheckReport:
    tell = progress or (lambda _: None)
    stated = _stated(cell)
    start, usable = _fitted_to_shape(stated, blocks)
    if not usable:
        return CheckReport(False, ["Nothing that I tried fits: every sample is zero. Is the radio running?"], {})
    trials = Trials(start, usable, _MOST_WORK)
    found = search.best_description(start, trials, True, lambda number: tell((number + 1) / (search.ROUNDS + 1)))
    noise = _noise_factor(found, cell.noise, trials)
    receptions = _answers(found, cell, noise, usable, unchanged=found is stated)
    tell(1.0)

    findings = [_sentence(mistake) for mistake in _merged(found.mistakes)]
    if noise != 1:
        findings.append(f"The noise is {10 * math.log10(noise):+.1f} dB from its stated level.")
    failing = [answer for answer in receptions if _fails(answer)]
    heard = sum(np.sum(answer.confidence > LOST) for answer in receptions) >= min(_FEWEST_HEARD, len(receptions))
    silent = not heard and not findings and cell.noise.source == "given"  # the blocks are the stated noise
    if len(failing) > _MOST_FAILING * len(receptions) or not (heard or silent):
        why = _commonest(failing, len(receptions)) or ["No registered UE is heard in these blocks."]
        if not (found.mistakes and heard):
            return CheckReport(False, ["Nothing that I tried fits.", *why], {})
        findings += ["That explains the blocks better, and yet nothing that I tried fits them fully.", *why]
        return CheckReport(False, findings, _changes(found, stated, cell, noise))
    remarks = ["No UE is heard in them, so they test only the noise."] * silent + _commonest(
        receptions, len(receptions)
    )
    if findings:
        return CheckReport(False, findings + remarks, _changes(found, stated, cell, noise))
    return CheckReport(True, [f"The description fits these {len(usable)} blocks.", *remarks], {})


def _stated(cell: Cell) -> Description:
    if not len(cell.model.ids):
        raise InvalidInput("y", "got blocks for a cell without a UE that could be heard; expected at least one")
    stated = Description(cell.model, np.array([cell.ues[number].pilot for number in sorted(cell.ues)]), cell.waveform)
    if (work := work_of(stated)) > _MOST_WORK / _FEWEST_SOLVES:
        expected = f"at most {_MOST_WORK / _FEWEST_SOLVES:.0g}. Check a cell with fewer UEs or antennas"
        raise TooLarge("y", f"got a cell whose blocks take {work:.1g} multiplications each; expected {expected}")
    return stated


def _fitted_to_shape(stated: Description, blocks: ArrayLike) -> tuple[Description, list[np.ndarray]]:
    """The blocks that are used, and a description that takes their shape, which may itself show a mistake."""
    given = checks.numbers("y", blocks)
    given = given[None] if given.ndim == 2 else given[:MOST_CHECKED] if given.ndim else given
    rows, antennas = stated.waveform.rows(stated.pilot_length), stated.base.antennas
    found, axes = stated, stated.base.block_axes
    if given.ndim == 3 and given.shape[1:] != (rows, antennas):
        length = given.shape[1]
        if given.shape[1:] == (antennas, rows):
            found, axes = stated.without(layouts.TRANSPOSED_BLOCKS, transposed=True), dict(reversed(axes.items()))
        elif stated.waveform.sample_rate and stated.pilot_length <= length <= LONGEST_PILOT:
            mistake = Mistake("layout", f"the blocks have {length} rows and not {rows}, so set block_length")
            found = stated.without(mistake, waveform=replace(stated.waveform, block_length=length))
            axes = found.model.block_axes
    checked = checks.array("y", given, {"blocks": None} | axes)
    if not len(checked):
        raise InvalidInput("y", "got no blocks; expected a few dozen")
    return found, [y for y in checked if y.any()]


def _noise_factor(found: Description, noise: Noise, trials: Trials) -> float:
    """By which a stated noise is off; 1 if it is right, or if what the blocks leave is no noise."""
    if noise.source != "given" or noise.variance is None:
        return 1.0
    solved = trials.solved(found, search.COMPARED)
    levels = [one.noise for one in solved if one.convincing]
    factor = float(np.median(levels)) / noise.variance if 2 * len(levels) > len(solved) else 1.0
    return factor if abs(10 * math.log10(factor)) > NOISE_DB else 1.0


def _answers(
    found: Description, cell: Cell, noise: float, blocks: list[np.ndarray], unchanged: bool
) -> list[Reception]:
    """What `ep` would reply, to as many blocks as can be afforded."""
    level = cell.options.under(cell.noise).noise_level
    options = Options(level and level * noise, cell.options.activity_rate, learn=False)
    model = replace(cell.model, warning=None) if unchanged else found.model
    count = max(int(_MOST_WORK / (MOST_BLOCKS * work_of(found))), _FEWEST_JUDGED)
    return [pipeline.receive(model, options, found.block(y)).reception for y in blocks[:count]]


def _fails(answer: Reception) -> bool:
    """A wrong level and conjugated covariances have been tried by now, so those warnings are the traffic's."""
    kinds = set(map(kind_of, answer.warnings))
    lost = bool(kinds or len(answer.active)) and answer.confidence.max(initial=0) <= LOST
    return lost or bool(kinds - set(_OF_THE_TRAFFIC))


def _commonest(answers: list[Reception], total: int) -> list[str]:
    """Their commonest warning, if it is common."""
    warnings = [warning for answer in answers for warning in answer.warnings]
    for kind, count in Counter(map(kind_of, warnings)).most_common(1):
        example = next(warning for warning in warnings if kind_of(warning) == kind)
        if count > _MOST_FAILING * total:
            return [f'{count} of {total} blocks get a warning such as "{example.removesuffix(RUN_CHECK)}".']
    return []


def _merged(mistakes: tuple[Mistake, ...]) -> list[Mistake]:
    both = layouts.CONJUGATED_PILOTS, search.CONJUGATED_COVARIANCES
    if not set(both) <= set(mistakes):
        return list(mistakes)
    text = "the blocks are conjugated, as when I and Q are swapped, so conjugate them or make the changes"
    return [Mistake("layout", text), *(mistake for mistake in mistakes if mistake not in both)]


def _sentence(mistake: Mistake) -> str:
    return mistake.text[0].upper() + mistake.text[1:] + "." * (not mistake.text.endswith("?"))


def _changes(found: Description, stated: Description, cell: Cell, noise: float) -> dict[str, Any]:
    before = asdict(stated.waveform)
    changes = {
        name: np.array(value) if isinstance(value, list) else value
        for name, value in asdict(found.waveform).items()
        if value != before[name]
    }
    ues = [cell.ues[number] for number in sorted(cell.ues)]
    if not np.array_equal(found.pilots, stated.pilots):
        changes["pilots"] = found.pilots.T.copy()
    if found.conjugated:
        white = np.eye(cell.model.antennas)
        changes["covariances"] = np.conj(
            [white * (ue.gain or 1) if ue.covariance is None else ue.covariance for ue in ues]
        )
    if found.power != 1:
        changes["powers"] = found.power * np.array([ue.power for ue in ues])
    if noise != 1 and (variance := cell.options.noise_variance) is not None:
        changes["noise_variance"] = noise * (np.array(variance) if isinstance(variance, list) else variance)
    elif noise != 1 and cell.noise.covariance is not None:
        changes["noise_covariance"] = noise * cell.noise.covariance
    return changes
