from typing import Annotated, Any

from typer import Option

from juicerx_clients import terminal
from juicerx_clients.cli import flags

_DIGITS = {"p50_ms": 2, "p99_ms": 2, "speedup": 1, "blocks": 0, "srr": 4, "nase_db": 2}
_TRAFFIC_DIGITS = {"blocks": 0, "misses": 0, "false_alarms": 0, "srr": 4, "lost_packets": 0, "false_packets": 0}


def bench(
    sizes: Annotated[str, Option(help="With commas between.")] = "paper,paper-5db,medium,large",
    seconds: Annotated[float, Option(min=0.01, max=600, help="Spent on each measurement.")] = 1,
    as_json: flags.Json = False,
) -> None:
    """Time the detectors, the estimator and the service. Baselines are timed in the same run."""
    from juicerx.seam.inputs import checks
    from juicerx.seam.solver import one_blas_thread
    from juicerx_clients.bench import offsets, serving, solving, streaming, traffic
    from juicerx_clients.bench.cores import one_core

    chosen = [checks.choice("--sizes", size.strip(), solving.SIZES) for size in sizes.split(",")]
    with one_blas_thread:
        flags.prepare_kernels()
        parts: dict[str, Any] = {
            "traffic": lambda: traffic.costs(seconds),
            "matmul_gflops": solving.matmul_gflops,
            "detectors": lambda: [row for size in chosen for row in solving.detectors(size, seconds)],
            "batch": lambda: solving.batch(seconds),
            "learning_on_over_off": lambda: solving.learning_cost(seconds),
            "offsets": lambda: offsets.costs(seconds),
            "ten_times_the_ues": lambda: solving.scaling(seconds),
            "ten_times_the_cells": lambda: {"memory": solving.memory_of_ten_times_the_cells()},
            "service": lambda: serving.measure(seconds),
        }
        with one_core():
            report = {name: parts[name]() for name in terminal.progress(parts, "Measuring on one core")}
        report["blocks_a_second"] = solving.throughput(2 * seconds)
        report["stream"] = streaming.measure(seconds)
        if "large" in chosen:
            report["large_cell"] = solving.second_core(seconds)
    if as_json:
        terminal.print_json(report)
        return
    cases = report.pop("traffic")
    headline = cases[traffic.HEADLINE]
    print(f"Sporadic traffic at 13 dB: mean {headline['mean_ms']:.2f} ms, p99 {headline['p99_ms']:.2f} ms per block")
    terminal.print_records([_traffic_row(name, case) for name, case in cases.items()])
    terminal.print_records([_detector_row(row) for row in report.pop("detectors")])
    terminal.print_table(["", ""], _rows(report))


def _traffic_row(name: str, case: dict[str, Any]) -> dict[str, str]:
    figures = {
        terminal.heading(key): terminal.number(value, _TRAFFIC_DIGITS.get(key, 2)) for key, value in case.items()
    }
    return {"traffic": terminal.heading(name)} | figures


def _detector_row(row: dict[str, Any]) -> dict[str, str]:
    return {
        terminal.heading(key): terminal.number(value, _DIGITS[key]) if key in _DIGITS else value
        for key, value in row.items()
    }


def _rows(value: Any, name: str = "") -> list[list[str]]:
    """A row per number of a nested report, named by the keys that lead to it."""
    if not isinstance(value, dict):
        return [[name.strip(), terminal.number(value)]]
    return [row for key, inner in value.items() for row in _rows(inner, f"{name} {terminal.heading(key)}")]
