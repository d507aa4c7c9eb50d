"""Seeded cells and traffic, with the truth that a receiver is scored against."""

from juicerx_clients.simulator.scenario import Scenario
from juicerx_clients.simulator.simulation import Block, Simulation

__all__ = ["Block", "Scenario", "Simulation"]
