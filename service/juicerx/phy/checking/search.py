"""The search for the description that explains some blocks best. Each round undoes one mistake, or widens a range."""

from collections.abc import Callable, Iterator

import numpy as np

from juicerx.phy.checking import layouts, ranges
from juicerx.phy.checking.description import Description, Mistake
from juicerx.phy.checking.trials import Trials
from juicerx.phy.detection.ep.effort import DECOMPOSITION
from juicerx.phy.kernels.records import SHARED

ROUNDS = 4
CONJUGATED_COVARIANCES = Mistake("stale covariances", "the covariances are conjugated, so give E[h h^H]")

_GLANCE = 3  # blocks, after which all but the best candidates drop out
COMPARED = 8  # blocks on which those meet the description in hand
_SHORTLIST = 3
_BETTER_MATCH = 0.03  # by which a layout or a far range must lead to be solved at all
_GOOD_MATCH = 0.85  # from which the layout is right
# Evidence per block by which a description must lead. False alarms that share out an interferer gain a little under any
# description with more freedom, so it must also leave noise alone in more blocks, or else lead by a good share.
_SIGNIFICANT = 5.0
_GOOD_SHARE = 0.25
_LAYOUT_COST = 30.0  # nats per block. A Zadoff-Chu pilot in another order is one at another delay, which is likelier.
_WIDE_ECHOES = 4.0  # times the usual delay spread, which one UE in fifteen exceeds in 3GPP TR 38.901
_ALIKE = 0.5  # squared correlation of two UEs at the ends of the grid, from which the search confuses them
_OTHER_SCALE = 30.0  # ratio of a block's energy to a UE's gain, either way, beyond what the number of UEs explains


def best_description(
    stated: Description, trials: Trials, thorough: bool, progress: Callable[[int], None] = lambda _: None
) -> Description:
    """`stated` itself if no other is surely better. A `thorough` search also tries what seldom matters."""
    best = stated
    for number in range(ROUNDS):
        found = _best_of(list(_candidates(best, trials, thorough)), best, trials)
        progress(number)
        if found is None or not _is_better(found, best, trials):
            break
        found = found if found.waveform == best.waveform else _tightened(found, stated, trials)
        if (found.waveform, found.mistakes) == (best.waveform, best.mistakes):
            break
        best = found
        if trials.left < 0 or (not thorough and _clean_share(best, trials) == 1):
            break
    if best is stated or not (_clean_share(best, trials) > 0.5 or _mends_the_match(best, stated, trials)):
        return stated
    if best.mistakes == stated.mistakes and _are_late_echoes(best, stated, trials):
        return stated
    return ranges.explained(best, stated.waveform)


def _are_late_echoes(found: Description, stated: Description, trials: Trials) -> bool:
    """A very dispersive UE's profile has its centre beyond the range, though the UE itself arrives within it."""
    if not (spread := stated.waveform.delay_spread):
        return False
    wider, same = (one.on_waveform(delay_spread=_WIDE_ECHOES * spread) for one in (found, stated))
    return not _is_better(wider, same, trials)


def _clean_share(description: Description, trials: Trials) -> float:
    """Of the blocks, in which it leaves only noise."""
    return float(np.mean([one.convincing for one in trials.solved(description, COMPARED)]))


def _mends_the_match(found: Description, stated: Description, trials: Trials) -> bool:
    """Real radios leave more than white noise under any description."""
    return trials.match(found) > max(_GOOD_MATCH, trials.match(stated) + _BETTER_MATCH)


def _candidates(description: Description, trials: Trials, thorough: bool) -> Iterator[Description]:
    wider = [(reach, found) for reach, found in ranges.wider_ranges(description) if trials.affords(found)]
    if not _has_aliases(description):  # UEs that cannot be told apart would be no remedy
        waveform = description.waveform
        wider = [(reach, ranges.shifted(found, waveform) if _has_aliases(found) else found) for reach, found in wider]
    matched = trials.match(description)
    searches = thorough or description.geometry is not None
    for reach, found in wider:
        if (searches and reach == ranges.NEAR) or (trials.left > 0 and trials.match(found) > matched + _BETTER_MATCH):
            yield found
    if matched < _GOOD_MATCH:
        yield from _likely_layouts(description, matched, trials)
        if wider and searches:  # the ranges may be wrong too
            widest = max(wider, key=lambda pair: pair[0])[1]
            yield from _likely_layouts(widest, trials.match(widest), trials)
    yield from _other_statistics(description, trials)
    if thorough and (spread := ranges.with_delay_spread(description)) and trials.affords(spread):
        yield spread


def _has_aliases(description: Description) -> bool:
    """As far as two UEs show."""
    timing = description.model.timing_prior
    return timing is not None and max(timing.likeness(row) for row in (0, len(timing.spectra) // 2)) > _ALIKE


def _likely_layouts(description: Description, matched: float, trials: Trials) -> list[Description]:
    found = [other for other in layouts.other_layouts(description) if trials.affords(other)]
    matches = [trials.match(other) if trials.left > 0 else 0.0 for other in found]
    still_unmatched = max(matches, default=0) < _GOOD_MATCH and trials.left > 0
    if still_unmatched and (turned := layouts.with_symbol_phases(description, trials.match)):
        found.append(turned)
        matches.append(trials.match(turned))
    return [found[n] for n in np.argsort(matches)[::-1][:_SHORTLIST] if matches[n] > matched + _BETTER_MATCH]


def _other_statistics(description: Description, trials: Trials) -> Iterator[Description]:
    model = description.model
    decomposing = DECOMPOSITION * np.count_nonzero(model.slots != SHARED) * model.antennas**3
    if not description.conjugated and 0 < decomposing < trials.left:
        trials.left -= decomposing
        yield description.with_conjugated_covariances().without(CONJUGATED_COVARIANCES)
    if model.gains.any() and description.power == 1:
        blocks = [model.whitener.whitened_block(description.block(y)) for y in trials.blocks]
        ratio = np.mean(np.abs(blocks) ** 2) / model.gains[model.gains > 0].mean() * 4  # at a quarter of full load
        if not 1 / _OTHER_SCALE < ratio < _OTHER_SCALE:
            text = f"the UEs arrive about {10 * np.log10(ratio):+.0f} dB from their stated power, so check the units"
            yield description.without(Mistake("scale", text), power=float(ratio))


def _best_of(candidates: list[Description], start: Description, trials: Trials) -> Description | None:
    def score(found: Description, count: int) -> float:
        layouts = sum(mistake.kind == "layout" for mistake in found.mistakes)
        distance = ranges.distance(found, start.waveform)
        return trials.evidence(found, count) - _LAYOUT_COST * layouts - _SIGNIFICANT * distance

    glanced = [(score(found, _GLANCE), found) for found in candidates if trials.left > 0]
    shortlist = [found for _, found in sorted(glanced, key=lambda pair: -pair[0])[:_SHORTLIST]]
    return max(shortlist, key=lambda found: score(found, COMPARED), default=None)


def _is_better(found: Description, than: Description, trials: Trials) -> bool:
    before = trials.evidence(than, COMPARED)
    gain = trials.evidence(found, COMPARED) - before
    cleaner = _clean_share(found, trials) > _clean_share(than, trials)
    return gain > _SIGNIFICANT and (cleaner or gain > _GOOD_SHARE * before)


def _tightened(wide: Description, stated: Description, trials: Trials) -> Description:
    """With no more range than the blocks need."""
    if wide.geometry is None:
        return wide
    solved = trials.solved(wide, len(trials.blocks) if trials.left > 0 else COMPARED)
    solved = [one for one in solved if one.convincing] or solved
    names = [axis.name for axis in wide.geometry.axes if axis.high > axis.low]
    offsets = {name: np.concatenate([one.offsets.get(name, []) for one in solved]) for name in names}
    best = wide
    narrow = ranges.narrowed(wide, stated.waveform, offsets)
    if not ranges.distance(narrow, stated.waveform):  # no UE lies outside, so the wider range was only luckier
        return narrow
    for found in narrow, *ranges.as_stated_on(narrow, stated.waveform):
        if trials.affords(found) and not _is_better(best, found, trials):
            best = found
    return best
