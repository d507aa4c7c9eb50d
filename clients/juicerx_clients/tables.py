"""CSV output."""

import csv
import itertools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """The first row's keys are the header. Text that a spreadsheet would run as a formula is quoted with '."""
    remaining = iter(rows)
    first = next(remaining)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(first))
        writer.writeheader()
        writer.writerows(
            {key: _inert(value) for key, value in row.items()} for row in itertools.chain([first], remaining)
        )


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
