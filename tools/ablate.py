"""Take each rule of `rules.py` out of a copy of the source in turn, and print what it buys.

    python tools/ablate.py [--every-case] [RULE ...]

It fails if a rule's bound in tests/phy/test_rules.py would hold without the rule. `--every-case` shows all that
changes, which is how to find a case for a new rule, or to learn that it has none.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from hard_cases import CASES
from rules import RULES, Rule

TOOLS = Path(__file__).parent
_NOTABLE = 0.1  # relative change in a measure
_MEASURE = """
import json, sys, hard_cases
from juicerx.phy import warmup
warmup.compile_ahead = lambda: None  # or each edit would compile kernels that no case needs
print(json.dumps({name: hard_cases.measure(name) for name in sys.argv[1:]}))
"""

Measures = dict[str, dict[str, float]]


def measured(source: Path, cases: list[str]) -> Measures:
    path = os.pathsep.join(map(str, [source, TOOLS]))
    command = [sys.executable, "-P", "-c", _MEASURE, *cases]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def measured_without(rule: Rule, source: Path, cases: list[str]) -> Measures:
    path = source / "juicerx/phy" / rule.path
    original = path.read_text()
    path.write_text(original.replace(rule.text, rule.without))
    found = measured(source, cases)
    path.write_text(original)
    return found


def print_changes(before: Measures, after: Measures) -> None:
    for case, measures in after.items():
        pairs = {name: (before[case][name], value) for name, value in measures.items() if name != "ms"}
        changed = [f"{name} {old:g} > {new:g}" for name, (old, new) in pairs.items() if abs(new - old) > _NOTABLE * old]
        if changed:
            print(f"    {case}: {', '.join(changed)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rules", nargs="*", metavar="RULE", help=", ".join(RULES))
    parser.add_argument("--every-case", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.rules) - set(RULES):
        parser.error(f"no such rule: {', '.join(sorted(unknown))}")
    rules = {name: RULES[name] for name in arguments.rules or RULES}
    idle = []
    with tempfile.TemporaryDirectory() as folder:
        source = Path(shutil.copytree(TOOLS.parent / "service", Path(folder, "service")))
        before = measured(source, list(CASES) if arguments.every_case else list({rule.case for rule in rules.values()}))
        for name, rule in rules.items():
            after = measured_without(rule, source, list(CASES) if arguments.every_case else [rule.case])
            if arguments.every_case:
                print(name, flush=True)
                print_changes(before, after)
                continue
            old, new = before[rule.case][rule.measure], after[rule.case][rule.measure]
            print(f"{name}: on '{rule.case}', {rule.measure} {old:g} with it and {new:g} without", flush=True)
            idle += [name] * (not old <= rule.most < new)
    if idle:
        sys.exit(f"No bound holds these in place: {', '.join(idle)}")


if __name__ == "__main__":
    main()
