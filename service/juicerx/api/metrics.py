"""Prometheus metrics. With several workers they are summed through files, so any worker answers for all."""

import os

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, multiprocess
from prometheus_client.registry import Collector

from juicerx.cells.reply import Reply
from juicerx.phy.reception import kind_of

# The buckets are finest around a millisecond, where most blocks fall.
_SECONDS = (1e-4, 2e-4, 3e-4, 4e-4, 5e-4, 6e-4, 8e-4, 1e-3, 1.5e-3, 2e-3, 3e-3, 5e-3, 0.01, 0.03, 0.1, 0.3, 1, 10)
_REGISTRY = CollectorRegistry()
_BLOCKS = Counter("juicerx_blocks", "Blocks solved and answered", registry=_REGISTRY)
_POOR_FITS = Counter("juicerx_poor_fit_blocks", "Blocks answered with a warning", registry=_REGISTRY)
_WARNINGS = Counter("juicerx_warnings", "Warnings in replies", ["kind"], registry=_REGISTRY)
_SOLVE = Histogram("juicerx_solve_seconds", "Detection, decoding and estimation", buckets=_SECONDS, registry=_REGISTRY)
_LATENCY = Histogram(
    "juicerx_block_seconds", "A block's wait in the queue, and its solve", buckets=_SECONDS, registry=_REGISTRY
)
_ACTIVE = Histogram(
    "juicerx_active_ues", "Active UEs per block", buckets=(0, 1, 2, 5, 10, 15, 20, 30, 50, 100, 300), registry=_REGISTRY
)
_DELIVERED = Counter("juicerx_delivered_packets", "Packets decoded and verified", registry=_REGISTRY)
_UNDELIVERED = Counter(
    "juicerx_undelivered_packets", "Packets of reported UEs that could not be decoded", registry=_REGISTRY
)
DROPS = Counter("juicerx_dropped_blocks", "Blocks too late for their deadline, and not solved", registry=_REGISTRY)
REFUSALS = Counter("juicerx_refusals", "Requests answered with an error", ["status"], registry=_REGISTRY)


def count_block(reply: Reply, latency_seconds: float) -> None:
    reception = reply.reception
    _BLOCKS.inc()
    _SOLVE.observe(reply.solve_ms / 1e3)
    _LATENCY.observe(latency_seconds)
    _ACTIVE.observe(len(reception.active))
    if reception.delivered is not None:
        delivered = int(reception.delivered.sum())
        _DELIVERED.inc(delivered)
        _UNDELIVERED.inc(len(reception.delivered) - delivered)
    if reception.warnings:
        _POOR_FITS.inc()
        for warning in reception.warnings:
            _WARNINGS.labels(kind_of(warning)).inc()


def exposition(store_collector: Collector) -> bytes:
    registry = CollectorRegistry()
    if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
        multiprocess.MultiProcessCollector(registry)
    else:
        registry.register(_REGISTRY)
    registry.register(store_collector)
    return generate_latest(registry)
