from typing import Annotated, Any

from typer import Option

from juicerx_clients import terminal
from juicerx_clients.cli import flags


def bench(
    sizes: Annotated[str, Option(help="With commas between.")] = "paper,paper-5db,medium,large",
    seconds: Annotated[float, Option(min=0.01, max=600, help="Spent on each measurement.")] = 1,
    as_json: flags.Json = False,
) -> None:
    """Time the detectors, the estimator and the service, beside baselines from the same run."""
    from juicerx.phy import checks
    from juicerx.phy.threads import one_blas_thread
    from juicerx_clients.bench import serving, solving

    chosen = [checks.choice("--sizes", size.strip(), solving.SIZES) for size in sizes.split(",")]
    with one_blas_thread:
        flags.prepare_kernels()
        parts: dict[str, Any] = {
            "matmul_gflops": solving.matmul_gflops,
            "detectors": lambda: [row for size in chosen for row in solving.detectors(size, seconds)],
            "learning_on_over_off": lambda: solving.learning_cost(seconds),
            "ten_times_the_ues": lambda: solving.scaling(seconds),
            "blocks_a_second": lambda: solving.throughput(2 * seconds),
            "service": lambda: serving.round_trips(int(1000 * seconds)),
        }
        report = {name: parts[name]() for name in terminal.progress(parts, "Measuring")}
    if as_json:
        terminal.print_json(report)
        return
    digits = {"p50_ms": 2, "p99_ms": 2, "speedup": 1, "blocks": 0, "srr": 4, "nase_db": 2}
    terminal.print_records(
        [
            {key: terminal.figure(value, digits[key]) if key in digits else value for key, value in row.items()}
            for row in report.pop("detectors")
        ]
    )
    flat = [
        (f"{name} {part}", figure)
        for name, value in report.items()
        for part, figure in (value if isinstance(value, dict) else {"": value}).items()
    ]
    terminal.print_table(["", ""], [[name.replace("_", " "), terminal.figure(figure)] for name, figure in flat])
