"""Reports go to standard output; progress and notes go to standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

_PIPED_WIDTH = 200  # columns: enough that no table wraps in a file
_WORDS = {"nase_db": "NMSE dB", "nmse_db": "NMSE dB", "srr": "SRR", "blocks_a_second": "blocks per second"}
_DATA_COUNTS = {
    "packets": "Packets sent",
    "lost_packets": "Packets lost",
    "false_packets": "Packets falsely delivered",
    "bits": "Bits sent",
    "bit_errors": "Bit errors",
}
_DATA_RATES = {"packet_loss": "Packet loss", "bit_error_rate": "Bit error rate"}


def heading(key: str) -> str:
    """A report's key, as a person reads it in a table."""
    return _WORDS.get(key, key.replace("_", " "))


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import track

    return track(items, escape(description), total, console=Console(stderr=True), update_period=0.25)


@contextmanager
def working(description: str) -> Iterator[Callable[[float], None]]:
    """A bar that pulses until it is told the share that is done."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task(escape(description), total=None)
        yield lambda share: bar.update(task, total=1, completed=share)
        bar.update(task, total=1, completed=1)


def print_json(report: Any) -> None:
    print(json.dumps(report, indent=2))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    table = Table(header[0], *(Column(name, justify="right") for name in header[1:]), box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*row)
    Console(markup=False, width=None if sys.stdout.isatty() else _PIPED_WIDTH).print(table)


def print_records(records: Sequence[Mapping[str, str]]) -> None:
    print_table(list(records[0]), [list(record.values()) for record in records])


def number(value: float | None, digits: int = 2) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def rate(value: float | None) -> str:
    """Rates of errors span decades, so they get an exponent."""
    return "-" if value is None else f"{value:.1e}".replace("e-0", "e-") if value else "0"


def print_windows(report: Mapping[str, Any]) -> None:
    """A row for each window of a report of `evaluation.stream`."""
    print_records(
        [
            {
                "Window": str(window["window"]),
                "Transmissions": str(window["transmissions"]),
                "Misses": str(window["misses"]),
                "False alarms": str(window["false_alarms"]),
                "NMSE, dB": number(window["nase_db"]),
                "Oracle MMSE, dB": number(window["oracle_nase_db"]),
            }
            for window in report["windows"]
        ]
    )


def data_totals(score: Mapping[str, Any]) -> str | None:
    """What became of the data in a score's summary, if it has any."""
    if "packets" in score:
        delivered = score["packets"] - score["lost_packets"]
        return f"{delivered} of {score['packets']} packets delivered, {score['false_packets']} false packet(s)"
    return f"{score['bit_errors']} of {score['bits']} bits wrong" if "bits" in score else None


def _data_rows(report: Mapping[str, Any]) -> dict[str, str]:
    return {
        label: rate(report[key]) if key in _DATA_RATES else str(report[key])
        for key, label in (_DATA_COUNTS | _DATA_RATES).items()
        if key in report
    }


def print_scores(reports: Mapping[str, Mapping[str, Any]]) -> None:
    """A column for each report of `evaluation.stream`."""
    columns = [
        {
            "Blocks": str(report["blocks"]),
            "Transmissions": str(report["transmissions"]),
            "Misses": str(report["misses"]),
            "False alarms": str(report["false_alarms"]),
            "Miss rate": rate(report["miss_rate"]),
            "False-alarm rate": rate(report["false_alarm_rate"]),
            "Support recovery rate (SRR)": number(report["srr"], 4),
            "NMSE, dB": number(report["nase_db"]),
            f"NMSE of oracle MMSE{' on the pilots' * bool(data)}, dB": number(report["oracle_nase_db"]),
            **data,
            "Warnings": ", ".join(f"{count} {kind}" for kind, count in report["warnings"].items()) or "none",
            "Solve p50 / p99, ms": " / ".join(map(number, report["solve_ms"].values())),
            "Round trip p50 / p99, ms": " / ".join(map(number, report["round_trip_ms"].values())),
        }
        for report, data in ((report, _data_rows(report)) for report in reports.values())
    ]
    print_table(["", *reports], [[label, *(column[label] for column in columns)] for label in columns[0]])
