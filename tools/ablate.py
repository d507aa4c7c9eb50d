"""Take each rule of `rules.py` out of a copy of the source in turn, and print what it buys.

    python tools/ablate.py [--every-case] [RULE ...]

It fails if the bound or the test that holds a rule would pass without the rule. `--every-case` shows all that
changes, which is how to find a case for a new rule, or to learn that it has none.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hard_cases import CASES
from rules import RULES, Bound, Rule

TOOLS = Path(__file__).parent
_NOTABLE = 0.1  # relative change in a measure
_LAZILY = "import sys; from juicerx.phy import warmup; warmup.compile_ahead = warmup.warm_up = lambda: None; "
_MEASURE = "import json, hard_cases; print(json.dumps({name: hard_cases.measure(name) for name in sys.argv[1:]}))"
_TEST = "import pytest; sys.exit(pytest.main(sys.argv[1:]))"

Measures = dict[str, dict[str, float]]


def run(source: Path, script: str, arguments: list[str]) -> subprocess.CompletedProcess[str]:
    """It compiles only the kernels that it needs."""
    path = os.pathsep.join(map(str, [source, TOOLS]))
    command = [sys.executable, "-P", "-c", _LAZILY + script, *arguments]
    return subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)


def measured(source: Path, cases: list[str]) -> Measures:
    done = run(source, _MEASURE, cases)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


@contextmanager
def taken_out(rule: Rule, source: Path) -> Iterator[None]:
    path = source / "juicerx/phy" / rule.path
    original = path.read_text()
    path.write_text(original.replace(rule.text, rule.without))
    yield
    path.write_text(original)


def is_missed(name: str, source: Path, before: Measures) -> bool:
    """Whether what holds this rule fails, now that it is out."""
    held_by = RULES[name].held_by
    if not isinstance(held_by, Bound):
        failed = run(source, _TEST, [f"{TOOLS.parent}/tests/phy/{held_by}"]).returncode == 1
        print(f"{name}: {held_by} {'fails' if failed else 'does not fail'} without it", flush=True)
        return failed
    case, measure, most = held_by
    old, new = before[case][measure], measured(source, [case])[case][measure]
    print(f"{name}: on '{case}', {measure} {old:g} with it and {new:g} without", flush=True)
    return old <= most < new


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
    names, idle = arguments.rules or list(RULES), []
    cases = {bound.case for name in names if isinstance(bound := RULES[name].held_by, Bound)}
    with tempfile.TemporaryDirectory() as folder:
        source = Path(shutil.copytree(TOOLS.parent / "service", Path(folder, "service")))
        before = measured(source, list(CASES if arguments.every_case else cases))
        for name in names:
            with taken_out(RULES[name], source):
                if arguments.every_case:
                    print(name, flush=True)
                    print_changes(before, measured(source, list(CASES)))
                elif not is_missed(name, source, before):
                    idle.append(name)
    if idle:
        sys.exit(f"Nothing holds these in place: {', '.join(idle)}")


if __name__ == "__main__":
    main()
