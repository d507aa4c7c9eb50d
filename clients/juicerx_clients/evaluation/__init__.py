"""Compare detectors, ours and yours, on the same seeded blocks."""

from juicerx_clients.evaluation.sweeps import Results, sweep, tradeoff

__all__ = ["Results", "sweep", "tradeoff"]
