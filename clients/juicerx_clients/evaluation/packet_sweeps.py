"""Packet loss over a scenario: the steps apart, the steps joined, and a genie."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from juicerx import InvalidInput, Receiver
from juicerx.seam.inputs import checks
from juicerx.seam.solver import Hyperparameters
from juicerx_clients.evaluation.intervals import rate_interval
from juicerx_clients.evaluation.links import Links
from juicerx_clients.evaluation.packet_score import PacketCount, data_summary
from juicerx_clients.evaluation.packet_yardsticks import Yardsticks
from juicerx_clients.evaluation.points import AXES, Point, run_cells
from juicerx_clients.evaluation.sweeps import Results
from juicerx_clients.simulator import Block, Scenario, Simulation
from juicerx_clients.simulator.scenario import USUAL_PACKET

RECEIVERS = ("apart", "joint", "genie")


def packet_sweep(
    axis: str,
    values: Iterable[float],
    receivers: Sequence[str] = RECEIVERS,
    *,
    scenario: Scenario | None = None,
    channels: ArrayLike | None = None,
    pilots: ArrayLike | None = None,
    trials: int = 200,
    hyperparameters: Hyperparameters | None = None,
    workers: int = -1,
    progress: bool = False,
) -> Results:
    """Each receiver's lost and false packets at each value of `axis`. The other arguments are those of `sweep`.

    receivers: "apart" is the reply to the pilots alone, a linear MMSE equaliser and the list decoder. "joint" is
               `Receiver` with the data. "genie" is told who sent, and all channels, those of interferers too.
    scenario:  if it has no data, each packet is 64 payload bits in 64 QPSK symbols
    """
    axis, values, scenario = checks.choice("axis", axis, AXES), list(values), scenario or Scenario()
    given = [receivers] if isinstance(receivers, str) else receivers
    names = list(dict.fromkeys(checks.choice("receivers", name, RECEIVERS) for name in given))
    if not names or not values:
        raise InvalidInput("values" if names else "receivers", "got none; expected at least one")
    if not scenario.data_length:
        scenario = replace(scenario, **USUAL_PACKET)
    if not scenario.payload_bits:
        raise InvalidInput("payload_bits", "got none, so the data have no code; expected the bits of a packet")
    points = Point.of(scenario, hyperparameters, channels, pilots).along(axis, values)
    found = run_cells(points, partial(_run_cell, names=names), trials, workers, axis if progress else None)
    rows = [
        {"curve": curve, axis: value} | _summary(cells)
        for value, by_curve in zip(np.asarray(values).tolist(), found, strict=True)
        for curve, cells in by_curve.items()
    ]
    return Results(axis, rows)


def _summary(cells: list[list[PacketCount]]) -> dict[str, Any]:
    """The interval resamples whole cells, if there are several."""
    blocks = [count for cell in cells for count in cell]
    sent, lost, _ = np.transpose([np.sum(cell, axis=0) for cell in cells] if len(cells) > 1 else blocks)
    return {"blocks": len(blocks)} | data_summary(blocks) | rate_interval("packet_loss", lost, sent)


def _run_cell(
    simulation: Simulation, blocks: int, names: Sequence[str], hyperparameters: Hyperparameters
) -> dict[str, list[PacketCount]]:
    receivers = _Receivers(simulation, hyperparameters)
    made = [simulation.block(index) for index in range(blocks)]
    return {name: [receivers.count(name, block) for block in made] for name in names}


class _Receivers:
    """All three in one cell. None learns. The genie knows each block's noise covariance, and the rest its mean."""

    def __init__(self, simulation: Simulation, hyperparameters: Hyperparameters) -> None:
        self._simulation = simulation
        self._yardsticks = Yardsticks(simulation.scenario)
        noise: dict[str, Any] = {"noise_variance": None, "noise_covariance": simulation.true_noise_covariance()}
        self._receiver = Receiver(**simulation.cell() | noise, learn=False, hyperparameters=hyperparameters)

    def count(self, name: str, block: Block) -> PacketCount:
        ues, delivered, payloads = getattr(self, f"_{name}")(block)
        return PacketCount.of(block.active, np.asarray(block.payloads), ues[delivered], payloads[delivered])

    def _apart(self, block: Block) -> tuple[np.ndarray, ...]:
        scenario = self._simulation.scenario
        on_grid = scenario.waveform == "ofdm" and bool(scenario.offsets)
        reply = self._receiver.receive(block.y, responses=on_grid or None)
        if not len(ues := reply.active):
            return ues, ues, ues
        return ues, *self._yardsticks.linear(Links.estimated(self._simulation, block, reply), ues)

    def _joint(self, block: Block) -> tuple[Any, ...]:
        reply = self._receiver.receive(block.y, data=block.data)
        return reply.active, reply.delivered, reply.payloads

    def _genie(self, block: Block) -> tuple[np.ndarray, ...]:
        if not len(ues := block.active):
            return ues, ues, ues
        return ues, *self._yardsticks.iterative(Links.true(self._simulation, block), ues)
