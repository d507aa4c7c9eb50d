"""Plots of sweeps. A built-in curve has the same look in every figure."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

Rows = list[dict[str, Any]]

_LOOKS: dict[str, dict[str, Any]] = {
    "ep": {"color": "#d62728", "marker": "o", "linewidth": 2.2, "zorder": 3},
    "cov-admm": {"color": "#1f77b4", "marker": "s"},
    "cov-admm+mmse": {"color": "#17becf", "marker": "D"},
    "irw-admm": {"color": "#2ca02c", "marker": "^"},
    "admm": {"color": "#ff7f0e", "marker": "v"},
    "f-adm": {"color": "#8c564b", "marker": "x", "linestyle": "--"},
    "sparrow": {"color": "#e377c2", "marker": "+", "linestyle": ":", "markersize": 7},
    "covariance-ml": {"color": "#9467bd", "marker": "p"},
    "covariance-ml+mmse": {"color": "#5e3c99", "marker": "h"},
    "amp": {"color": "#e6ab02", "marker": ">"},
    "oracle-ls": {"color": "#7f7f7f", "linestyle": "--"},
    "oracle-mmse": {"color": "black", "linestyle": "--", "zorder": 4},
    "genie": {"color": "black", "linestyle": ":", "zorder": 4},
    "apart": {"color": "#1f77b4", "marker": "s"},
    "joint": {"color": "#d62728", "marker": "o", "linewidth": 2.2, "zorder": 3},
}
_RECEIVERS = {"apart": "steps apart", "joint": "juicerx, joint", "genie": "genie"}  # in a legend
_MEASURES = {"nase_db": "NMSE, dB", "srr": "Support recovery rate"}
_UNITS = {"max_delay": "s", "max_frequency_offset": "Hz", "delay_spread": "s"}  # of axes whose ticks carry a prefix
_SPARE_COLOURS = ["#bcbd22", "#393b79", "#637939", "#ad494a", "#7b4173"]  # for users' detectors
_LINEAR_DECADES = 0.3  # the height of the linear foot of a logarithmic scale
_PANEL_INCHES = 4.6
_TICKS_WITH_UNITS = 5  # more would touch
_LEAST_WIDTH_INCHES = 7  # leaves room for the legend under a single panel
_LEGEND_COLUMN_INCHES = 1.7  # fits the longest built-in name


class _Curve(NamedTuple):
    name: str
    columns: dict[str, np.ndarray]
    look: dict[str, Any]  # keyword arguments for `plot`


def canvas(panels: int) -> tuple[Figure, list[Axes]]:
    figure = Figure((max(_PANEL_INCHES * panels, _LEAST_WIDTH_INCHES), _PANEL_INCHES), dpi=120, layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for panel in axes:
        panel.grid(alpha=0.3)
    return figure, axes


def add_legend(figure: Figure) -> Figure:
    lines = {str(line.get_label()).replace("$", r"\$"): line for panel in figure.axes for line in panel.get_lines()}
    columns = min(len(lines), int(figure.get_figwidth() / _LEGEND_COLUMN_INCHES))
    figure.legend(
        lines.values(), [f" {label}" for label in lines], loc="outside lower center", ncols=columns, frameon=False
    )
    return figure


def _curves(rows: Rows) -> Iterator[_Curve]:
    spare = itertools.cycle(_SPARE_COLOURS)
    for name in dict.fromkeys(row["curve"] for row in rows):
        own = [row for row in rows if row["curve"] == name]
        columns = {key: np.array([row[key] for row in own], float) for key in own[0] if key != "curve"}
        look = _LOOKS.get(name) or {"color": next(spare), "marker": "*", "markersize": 8}
        yield _Curve(name, columns, {"markersize": 4, "linewidth": 1.4, "label": name} | look)


def plot(panel: Axes, rows: Rows, axis: str, label: str, measure: str) -> None:
    """Oracles are told who is active, so they have no SRR; and the genie's NMSE is nearly oracle MMSE's."""
    for name, columns, look in _curves(rows):
        if not name.startswith("oracle-" if measure == "srr" else "genie"):
            panel.plot(columns[axis], columns[measure], **look)
            low, high = columns[f"{measure}_low"], columns[f"{measure}_high"]
            panel.fill_between(columns[axis], low, high, color=look["color"], alpha=0.15, linewidth=0)
    panel.set(ylabel=_MEASURES[measure])
    _label_axis(panel, axis, label)


def _label_axis(panel: Axes, axis: str, label: str) -> None:
    panel.set(xlabel=label)
    if axis in _UNITS:
        panel.xaxis.set_major_formatter(EngFormatter(_UNITS[axis]))
        panel.xaxis.set_major_locator(MaxNLocator(_TICKS_WITH_UNITS))


def draw_results(axis: str, label: str | None, rows: Rows) -> Figure:
    """A sweep's two measures, or its packet loss; or, for an axis with no `label`, misses against false alarms."""
    if not label:
        return _draw_tradeoff(rows)
    if "packet_loss" in rows[0]:
        return _draw_packet_loss(axis, label, rows)
    figure, panels = canvas(len(_MEASURES))
    for panel, measure in zip(panels, _MEASURES, strict=True):
        plot(panel, rows, axis, label, measure)
    return add_legend(figure)


def _draw_packet_loss(axis: str, label: str, rows: Rows) -> Figure:
    """The scale is linear below the rate of one lost packet, so that a point with no loss has its place."""
    figure, (panel,) = canvas(1)
    least = 10 ** -np.ceil(np.log10(max(*(row["packets"] for row in rows), 1)))
    for name, columns, look in _curves(rows):
        style: dict[str, Any] = {"marker": ".", "clip_on": False} | look | {"label": _RECEIVERS[name]}
        panel.plot(columns[axis], columns["packet_loss"], **style)
        low, high = columns["packet_loss_low"], columns["packet_loss_high"]
        panel.fill_between(columns[axis], low, high, color=look["color"], alpha=0.15, linewidth=0)
    panel.set_yscale("symlog", linthresh=least, linscale=_LINEAR_DECADES)
    panel.set(ylim=(0, 1), ylabel="Packets lost per packet sent")
    _label_axis(panel, axis, label)
    return add_legend(figure)


def _draw_tradeoff(rows: Rows) -> Figure:
    figure, (panel,) = canvas(1)
    for _, columns, look in _curves(rows):
        seen = (columns["false_alarm_rate"] > 0) & (columns["miss_rate"] > 0)
        panel.plot(columns["false_alarm_rate"][seen], columns["miss_rate"][seen], **look)
    if not any(line.get_xydata().size for line in panel.get_lines()):  # type: ignore[union-attr]
        panel.set(xlim=(1e-5, 1), ylim=(1e-4, 1), title="No level had both kinds of error: try a lower SNR")
    panel.set(xscale="log", yscale="log", xlabel="False alarms per silent UE", ylabel="Misses per transmission")
    return add_legend(figure)


def draw_windows(rows: Rows) -> Figure:
    """The "windows" of a streamed run."""
    figure, (accuracy, errors) = canvas(2)
    columns = {key: np.array([row[key] for row in rows], float) for key in rows[0]}
    accuracy.plot(columns["window"], columns["nase_db"], label="receiver", **_LOOKS["ep"])
    accuracy.plot(
        columns["window"], columns["oracle_nase_db"], label="oracle MMSE", marker=".", **_LOOKS["oracle-mmse"]
    )
    for key, marker in ("misses", "v"), ("false_alarms", "^"):
        errors.plot(
            columns["window"],
            1000 * columns[key] / np.maximum(columns["transmissions"], 1),
            marker=marker,
            label=key.replace("_", " "),
        )
    accuracy.set(xlabel="Window", ylabel="NMSE, dB")
    errors.set(xlabel="Window", ylabel="Errors per 1000 transmissions", ylim=(0, None))
    for panel in accuracy, errors:
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return add_legend(figure)


def draw_latency(runs: Rows) -> Figure:
    """Load runs in order of rate."""
    figure, (panel,) = canvas(1)
    rates = [run["offered_rate"] for run in runs]
    for level in runs[0]["latency_ms"]:
        panel.plot(rates, np.array([run["latency_ms"][level] for run in runs], float), marker="o", label=level)
    panel.axhline(runs[0]["deadline_ms"], color="black", linestyle="--", label="deadline")
    panel.set(xlabel="Offered blocks per second", ylabel="Latency from when a block was due, ms", yscale="log")
    return add_legend(figure)
