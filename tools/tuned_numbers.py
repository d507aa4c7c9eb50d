"""Count the lines and the tuned numbers of `ep`, `diagnosis` and `learning`, in this checkout or the one named.

A tuned number is any in a module's constant, and any other that is not a half, a whole number up to 4, or a guard
against rounding. Constants that number the entries of an array are left out, and so is the statement in plain NumPy.
"""

import ast
import re
import sys
from pathlib import Path

PACKAGES = "detection/ep", "detection/mistakes.py", "diagnosis", "learning"
PLAIN = 0, 0.5, 1, 2, 3, 4
GUARD = 1e-6  # or less


def tuned_numbers(source: str, indices: set[str]) -> int:
    count = 0
    for statement in ast.parse(source).body:
        name = ast.unparse(statement.targets[0]) if isinstance(statement, ast.Assign) else ""
        for node in ast.walk(statement) if name not in indices else ():
            if isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value > GUARD:
                is_whole_value = name.isupper() and not isinstance(
                    getattr(statement, "value", None), ast.BinOp | ast.Call
                )
                count += is_whole_value or node.value not in PLAIN
    return count


if __name__ == "__main__":
    phy = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent.parent, "service/juicerx/phy")
    paths = [path for path in phy.rglob("*.py") if path.relative_to(phy).as_posix().startswith(PACKAGES)]
    sources = {path.relative_to(phy): path.read_text() for path in sorted(paths) if path.name != "plain.py"}
    indices = set(re.findall(r"[\[ ](_?[A-Z_]+)(?: :)?\]", "".join(sources.values())))
    counts = {path: tuned_numbers(source, indices) for path, source in sources.items()}
    for path, source in sources.items():
        print(f"{path}: {len(source.splitlines())} lines, {counts[path]} tuned numbers")
    lines = sum(len(source.splitlines()) for source in sources.values())
    print(f"In all: {lines} lines, {sum(counts.values())} tuned numbers")
