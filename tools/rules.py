"""The rescue rules, caps and speed tricks of `ep`, each with the edit that takes it out. See `ablate.py`."""

from typing import NamedTuple


class Rule(NamedTuple):
    path: str  # in `juicerx/phy`
    text: str  # that states the rule there
    without: str  # what stands in its place without the rule
    case: str = ""  # of `hard_cases.py`, on which it earns its place
    measure: str = "errors"
    most: float = 0  # that the measure may be. Without the rule it is more.


_DRIVER = "detection/ep/__init__.py"
_SEARCH = "detection/ep/search.py"
_RIVALS = "detection/ep/rivals.py"
_PROPOSAL = "detection/ep/proposal.py"
_HYPOTHESIS = "detection/ep/hypothesis.py"
_BLOCK_NOISE = "detection/ep/block_noise.py"
_SEPARATION = "detection/ep/separation.py"
_LOOP = "detection/ep/kernels/propagation.py"
_SITES = "detection/ep/kernels/sites.py"
_FIT = "diagnosis/fit.py"
_SNAPSHOTS = "learning/snapshots.py"

RULES = {
    # The alternative models, and the choice among them.
    "timing jumps": Rule(_DRIVER, "rivals.timing_jumps,", ""),
    "wider delay spread": Rule(_DRIVER, "rivals.wider_delay_spread,", ""),
    "other layout": Rule(_DRIVER, "mistakes.other_layout,", ""),
    "noise level": Rule(_DRIVER, "rivals.noise_level,", ""),
    "block noise": Rule(_DRIVER, "rivals.block_noise,", ""),
    "unannounced offsets": Rule(_DRIVER, "mistakes.unannounced_offsets,", ""),
    "a hypothesis's cost": Rule(_HYPOTHESIS, " - self.cost", ""),
    "no copies": Rule(_HYPOTHESIS, " or found.copies > _MOST_COPIES", ""),
    "no loaded crowd": Rule(_HYPOTHESIS, "widened.any() or ", ""),
    "no ghosts": Rule(_HYPOTHESIS, "ghosts(found.channels, length).any()", "False"),
    "a settled rival wins": Rule(_DRIVER, "rival.worth_searching or rival.evidence() <= stated.evidence()", "True"),
    # The check and the search.
    "search further": Rule(_SEARCH, "effort.search_steps and hypothesis.worth_searching", "False"),
    "short walk": Rule(_SEARCH, "effort.search_steps // _SHORT_WALK", "0"),
    "accept": Rule(_DRIVER, "accept(proposal) or ", ""),
    "accept if separable": Rule(_SEARCH, "is_separable(problem, likely)", "False"),
    "plausible shortlist": Rule(_SEARCH, "in _possible(problem), _PLAUSIBLE:", "in [_possible(problem)]:"),
    "affordable check": Rule(_SEARCH, "_TABLES *", "0 *"),
    "largest table": Rule(_SEARCH, "_LARGEST_TABLE = 480", "_LARGEST_TABLE = 10**6"),
    "rough table": Rule(_SEARCH, "_ROUGH = 2.0", "_ROUGH = 1.0"),
    "budget": Rule("detection/ep/effort.py", "_MOST_BLOCKS = 45", "_MOST_BLOCKS = 450"),
    # The proposal.
    "faint UEs": Rule(_PROPOSAL, "_FAINT_COST * faint", "0"),
    "leeway": Rule(_PROPOSAL, "leeway=_leeway(problem)", "leeway=1.0"),
    "flat proposal": Rule(_PROPOSAL, "not problem.timing.settled.all()", "True"),
    # The noise of one block.
    "cautious start": Rule(_RIVALS, "math.sqrt(problem.most_noise * left_over)", "left_over"),
    "one interferer": Rule(_RIVALS, "found.interferers < 2", "True"),
    "quietest level": Rule(_RIVALS, "level * noise.gain < _QUIETEST", "False"),
    "ghosts leave the guess": Rule(_RIVALS, "len(rows) < BUSY * length", "True"),
    "ghosts need a loud UE": Rule(_RIVALS, "not fit.whiteness.near_far", "False"),
    "sector credit": Rule(_BLOCK_NOISE, "else _SECTOR_CREDIT", "else 0.0"),
    "anchored": Rule(_BLOCK_NOISE, "not at_risk.any()", "True"),
    "few decompositions": Rule(_BLOCK_NOISE, "most >= len(problem.pilots)", "True"),
    "hidden interferer": Rule(_SEPARATION, "_HIDDEN = 1.4", "_HIDDEN = 1.0"),
    "registered": Rule(_SEPARATION, "    if not count:", "    if True:"),
    # Caps on confidence.
    "doubt": Rule(_FIT, "not self.detection.probabilistic:", "True:"),
    "shaky": Rule(_FIT, "return _SHAKY if", "return 1.0 if"),
    "lost": Rule(_FIT, "self.unexplained or self.swamped:", "False:"),
    "capacity": Rule("diagnosis/capacity.py", "len(rows) <= most", "True"),
    # Learning.
    "transmit error is not learned": Rule("learning/noise.py", "detection.transmit_error is None or", "True or"),
    "missed UEs are no noise": Rule("learning/noise.py", " or misleading", ""),
    "sure snapshots": Rule(_SNAPSHOTS, "confidence[k] > SURE and ", ""),
    "boosted snapshots": Rule(_SNAPSHOTS, "boost < _MOST_BOOST and ", ""),
    "audible snapshots": Rule(_SNAPSHOTS, " and audible", ""),
    "no echo": Rule(_SNAPSHOTS, " and own:", ":"),
    "only noise is left": Rule(_SNAPSHOTS, "count if only_noise else 0", "count"),
    # The compiled loop.
    "caution": Rule(_LOOP, "1 + leeway * CAUTION_DECAY**progress.iteration", "1.0"),
    "excess": Rule(_LOOP, "max(residual_power / (1 + leeway * RESIDUAL_MARGIN), 1.0)", "1.0"),
    "half damping": Rule(_LOOP, "dimensions >= _SHARP", "False"),
    "recall": Rule(_LOOP, "totals[JUDGED] == ues or", "True or"),
    "audible loading": Rule(_SITES, "0.0 if ue.gain else audible", "0.0"),
    "shrinkage": Rule("detection/ep/kernels/walk.py", "_POSITIVE_SHRINKAGE = 0.8", "_POSITIVE_SHRINKAGE = 1.0"),
}
