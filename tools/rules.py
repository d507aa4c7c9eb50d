"""The rescue rules, caps and speed tricks of `ep`, each with the edit that takes it out. See `ablate.py`."""

from typing import NamedTuple


class Bound(NamedTuple):
    case: str  # of `hard_cases.py`
    measure: str
    most: float  # that the measure may be. Without the rule it is more.


class Rule(NamedTuple):
    path: str  # in `juicerx/phy`
    text: str  # that states the rule there
    without: str  # what stands in its place without the rule
    held_by: Bound | str  # or by this test in tests/phy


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
    "timing jumps": Rule(_DRIVER, "rivals.timing_jumps,", "", Bound("timing jumps", "errors", 20)),
    "wider delay spread": Rule(_DRIVER, "dispersion.own_delay_spreads,", "", Bound("wide delay spread", "unsure", 8)),
    "free gains": Rule(
        _DRIVER,
        "rivals.free_gains,",
        "",
        "test_fair_descriptions.py::test_told_only_gains_it_is_no_worse_than_covariance_ml",
    ),
    "white priors": Rule(
        _RIVALS,
        "found and _by_gain(problem).any()",
        "False",
        "test_fair_descriptions.py::test_told_only_gains_it_is_no_worse_than_covariance_ml",
    ),
    "other layout": Rule(_DRIVER, "mistakes.other_layout,", "", Bound("conjugated block", "unnamed", 1)),
    "noise level": Rule(_DRIVER, "rivals.noise_level,", "", Bound("low noise", "errors", 4)),
    "block noise": Rule(_DRIVER, "rivals.block_noise,", "", Bound("transmit error", "errors", 20)),
    "unannounced offsets": Rule(
        _DRIVER, "mistakes.unannounced_offsets,", "", Bound("unannounced offsets", "unnamed", 3)
    ),
    "a hypothesis's cost": Rule(_HYPOTHESIS, " - self.cost", "", Bound("cold, K=20", "errors", 46)),
    "no copies": Rule(_HYPOTHESIS, " or found.copies > MOST_COPIES", "", Bound("weak interferer", "errors", 1)),
    "no loaded crowd": Rule(_HYPOTHESIS, "widened.any() or ", "", Bound("conjugated covariances", "errors", 10)),
    "no ghosts": Rule(
        _HYPOTHESIS, "ghosts(found.channels, length).any()", "False", Bound("weak interferer", "errors", 3)
    ),
    "a settled rival wins": Rule(
        _DRIVER,
        "rival.worth_searching or rival.evidence() <= stated.evidence()",
        "True",
        Bound("transmit error", "work", 85),
    ),
    # The check and the search.
    "search further": Rule(
        _SEARCH, "effort.search_steps and hypothesis.worth_searching", "False", Bound("K=24", "errors", 17)
    ),
    "short walk": Rule(_SEARCH, "effort.search_steps // _SHORT_WALK", "0", Bound("5 dB", "sure", 3)),
    "accept": Rule(_DRIVER, "accept(proposal) or ", "", Bound("40 dB", "work", 2.5)),
    "accept if separable": Rule(_SEARCH, "is_separable(problem, likely)", "False", Bound("blind", "work", 8.5)),
    "plausible shortlist": Rule(
        _SEARCH, "in _possible(problem), _PLAUSIBLE:", "in [_possible(problem)]:", Bound("cold", "work", 10)
    ),
    "affordable check": Rule(_SEARCH, "_TABLES *", "0 *", Bound("transmit error, cold", "errors", 10)),
    "largest table": Rule(_SEARCH, "_LARGEST_TABLE = 480", "_LARGEST_TABLE = 10**6", Bound("large, cold", "work", 200)),
    "rough table": Rule(_SEARCH, "_ROUGH = 2.0", "_ROUGH = 1.0", Bound("K=24", "work", 63.5)),
    "budget": Rule("detection/ep/effort.py", "MOST_BLOCKS = 45", "MOST_BLOCKS = 450", Bound("K=60", "work", 400)),
    # The proposal.
    "faint UEs": Rule(
        _PROPOSAL, "_FAINT_COST * faint", "0", "test_noise.py::test_a_loud_ues_transmit_error_raises_no_ghosts"
    ),
    "heavy tails": Rule(
        _PROPOSAL,
        "if model.heavy_tails",
        "if False",
        "test_fair_descriptions.py::test_a_faint_ue_is_believed_only_where_the_noise_is_gaussian",
    ),
    "divergence": Rule(
        _PROPOSAL,
        "_DIVERGED = 1e3",
        "_DIVERGED = 1e99",
        "test_fair_descriptions.py::test_echoes_of_changing_power_cannot_make_it_diverge",
    ),
    "leeway": Rule(_PROPOSAL, "leeway=_leeway(problem)", "leeway=1.0", Bound("300 antennas", "errors", 30)),
    "flat proposal": Rule(
        _PROPOSAL,
        "not problem.timing.settled.all()",
        "True",
        "test_rules.py::test_settled_flat_ues_are_proposed_without_row_modes",
    ),
    # The noise of one block.
    "cautious start": Rule(
        _RIVALS, "math.sqrt(problem.most_noise * left_over)", "left_over", Bound("three weak interferers", "errors", 10)
    ),
    "one interferer": Rule(_RIVALS, "found.interferers > 1", "False", Bound("loud interferer", "errors", 12)),
    "quietest level": Rule(
        _RIVALS,
        "level * noise.gain < _QUIETEST",
        "False",
        "test_rules.py::test_a_block_without_noise_is_estimated_at_the_stated_level",
    ),
    "ghosts leave the guess": Rule(
        _RIVALS, "len(rows) < BUSY * length", "True", Bound("transmit error, another cell", "errors", 30)
    ),
    "ghosts need a loud UE": Rule(_RIVALS, "not fit.whiteness.near_far", "False", Bound("300 antennas", "errors", 30)),
    "sector credit": Rule(_BLOCK_NOISE, "else _SECTOR_CREDIT", "else 0.0", Bound("chains", "errors", 4)),
    "anchored": Rule(_BLOCK_NOISE, "not at_risk.any()", "True", Bound("transmit error, 96 antennas", "errors", 10)),
    "rough level": Rule(
        _BLOCK_NOISE,
        "problem.unit * problem.noise * fit.level",
        "0.0",
        "test_noise.py::test_a_loud_ues_transmit_error_raises_no_ghosts",
    ),
    "few decompositions": Rule(
        _BLOCK_NOISE, "most >= len(problem.pilots)", "True", Bound("weak interferer", "work", 52)
    ),
    "hidden interferer": Rule(_SEPARATION, "_HIDDEN = 1.4", "_HIDDEN = 1.0", Bound("chains", "errors", 4)),
    "registered": Rule(_SEPARATION, "    if not count:", "    if True:", Bound("transmit error", "errors", 20)),
    # Caps on confidence.
    "doubt": Rule(_FIT, "not self.detection.probabilistic:", "True:", Bound("weak interferer, 8 dB", "sure", 6)),
    "shaky": Rule(_FIT, "return _SHAKY if", "return 1.0 if", Bound("three loud interferers", "sure", 0)),
    "lost": Rule(
        _FIT,
        "self.unexplained or self.swamped:",
        "False:",
        "test_wrong_model.py::test_far_past_capacity_it_says_so_and_is_unsure",
    ),
    "capacity": Rule(
        "diagnosis/capacity.py",
        "len(rows) <= most",
        "True",
        "test_corners.py::test_no_more_ues_are_reported_than_a_block_can_identify",
    ),
    # Learning.
    "transmit error is not learned": Rule(
        "learning/noise.py",
        "detection.transmit_error is None or",
        "True or",
        Bound("transmit error, learning", "warned", 7),
    ),
    "sure snapshots": Rule(
        _SNAPSHOTS, "confidence[k] > SURE and ", "", "test_rules.py::test_a_doubtful_ue_teaches_nothing"
    ),
    "boosted snapshots": Rule(
        _SNAPSHOTS, "boost < _MOST_BOOST and ", "", "test_rules.py::test_ues_on_nearly_one_pilot_teach_nothing"
    ),
    "audible snapshots": Rule(
        _SNAPSHOTS, " and audible", "", "test_rules.py::test_a_ue_under_the_noise_teaches_nothing"
    ),
    "no echo": Rule(_SNAPSHOTS, " and own:", ":", "test_rules.py::test_a_false_alarm_on_an_interferer_teaches_nothing"),
    "only noise is left": Rule(
        _SNAPSHOTS, "count if only_noise else 0", "count", "test_rules.py::test_a_block_with_missed_ues_teaches_nothing"
    ),
    # The compiled loop.
    "caution": Rule(
        _LOOP, "1 + leeway * CAUTION_DECAY**progress.iteration", "1.0", Bound("conjugated covariances", "errors", 10)
    ),
    "excess": Rule(
        _LOOP, "max(residual_power / (1 + leeway * RESIDUAL_MARGIN), 1.0)", "1.0", Bound("300 antennas", "errors", 30)
    ),
    "half damping": Rule(_LOOP, "dimensions >= _SHARP", "False", Bound("many antennas, cold", "errors", 3)),
    "recall": Rule(_LOOP, "totals[JUDGED] == ues or", "True or", Bound("300 antennas", "errors", 3)),
    "audible loading": Rule(
        _SITES, "0.0 if ue.gain else audible", "0.0", Bound("transmit error, 96 antennas", "errors", 10)
    ),
    "shrinkage": Rule(
        "detection/ep/kernels/walk.py",
        "_POSITIVE_SHRINKAGE = 0.8",
        "_POSITIVE_SHRINKAGE = 1.0",
        Bound("8 dB", "sure", 0),
    ),
}
