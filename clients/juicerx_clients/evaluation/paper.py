"""The paper's figure 1: N=200, M=20, K=10, pilot length 20."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from juicerx_clients.evaluation import figures
from juicerx_clients.evaluation.sweeps import AXES, sweep
from juicerx_clients.simulator import Scenario
from juicerx_clients.tables import write_csv

CURVES = [
    "ep",
    "cov-admm+mmse",
    "cov-admm",
    "irw-admm",
    "admm",
    "f-adm",
    "sparrow",
    "covariance-ml",
    "amp",
    "oracle-ls",
    "oracle-mmse",
]
_ITERATIONS = [1, 2, 3, 5, 7, 10, 15, 20, 25, 30, 40, 50, 60, 80, 100]
# The paper does not define its SNR. We read it as received signal over noise power, which is K / L times ours.
_OFFSET_DB = 10 * math.log10(Scenario.pilot_length / Scenario.active)
_SNRS_DB = range(3, 24, 2)  # 0 to 20 dB in the paper's terms
_CONVERGENCE_SNR_DB = 19  # the paper's 16 dB


def reproduce(folder: Path, seed: int, **run: Any) -> list[dict[str, Any]]:
    """Write paper.png and paper.csv. `run` goes to `sweep`."""
    by_snr = sweep("snr_db", _SNRS_DB, [*CURVES, "genie"], scenario=Scenario(seed=seed), **run).rows
    # ep's random search is off here. Its exact check and its greedy restart still run, and are not counted.
    converging = Scenario(snr_db=_CONVERGENCE_SNR_DB, seed=seed)
    by_iteration = sweep(
        "iterations", _ITERATIONS, CURVES, scenario=converging, hyperparameters={"ep": {"search_steps": 0}}, **run
    ).rows

    figure, panels = figures.canvas(3)
    for panel, measure in zip(panels, ("nase_db", "srr"), strict=False):
        figures.plot(panel, by_snr, "snr_db", AXES["snr_db"], measure)
        theirs = panel.secondary_xaxis(
            "top", functions=(lambda ours: np.subtract(ours, _OFFSET_DB), lambda snr: np.add(snr, _OFFSET_DB))
        )
        theirs.set_xlabel("Received SNR, as we read the paper's, dB")
    figures.plot(panels[2], by_iteration, "iterations", AXES["iterations"], "nase_db")
    panels[2].set_title("At the paper's 16 dB", fontsize="medium")
    figures.add_legend(figure).savefig(folder / "paper.png")

    defaults = {"snr_db": _CONVERGENCE_SNR_DB, "iterations": None}
    rows = [{"curve": row["curve"]} | defaults | row for row in by_snr + by_iteration]
    write_csv(folder / "paper.csv", rows)
    return rows
