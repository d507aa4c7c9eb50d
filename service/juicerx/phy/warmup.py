"""Compile or load the kernels before blocks need them. Run as a module, this fills the cache for another process."""

import atexit
import os
import subprocess
import sys
import threading
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from juicerx.phy import decided
from juicerx.phy.detection.ep.effort import Budget, Effort
from juicerx.phy.detection.ep.proposal import Proposal
from juicerx.phy.detection.ep.search import check
from juicerx.phy.detection.registry import DETECTORS
from juicerx.phy.detection.result import Detection
from juicerx.phy.diagnosis import antennas
from juicerx.phy.estimation.mmse import iterative_posterior
from juicerx.phy.kernels import cache as disk
from juicerx.phy.kernels import jit
from juicerx.phy.learning.outages import missing_entries
from juicerx.phy.learning.residuals import NoiseSample
from juicerx.phy.learning.snapshots import Observation, observe
from juicerx.phy.learning.training import trained
from juicerx.phy.model.cell import Model
from juicerx.phy.model.frame import Frame
from juicerx.phy.model.geometry import Geometry
from juicerx.phy.model.problem import Problem
from juicerx.phy.model.ues import Ue
from juicerx.phy.model.waveform import Waveform
from juicerx.phy.model.whitening import Whitener
from juicerx.phy.options import Options
from juicerx.phy.packets.transmitter import packet_symbols
from juicerx.phy.pipeline import answer, receive

_SINGLE, _DOUBLE = 1e-2, 1e-6  # noise variances that call for each precision
_NICENESS = 10  # of the process that compiles ahead, so that blocks come first where they share a core


class _Example:
    """A small cell, and one block of it in so much noise."""

    def __init__(self, noise_variance: float) -> None:
        pilots, self.channels, noise = np.exp(2j * np.pi * np.random.default_rng(0).random((3, 8, 8)))
        self.ues = {ue: Ue(pilot, 1.0, np.eye(8)) for ue, pilot in enumerate(pilots)}
        self.model = Model.empty(8, 8).changed(self.ues)
        self.y = pilots[:2].T @ self.channels[:2] + noise_variance**0.5 * noise
        self.options = Options(noise_variance)
        self.problem = Problem.of(self.model, self.y, noise_variance)
        self.effort = Effort(0.7, 1, 0, Budget(self.problem))
        self.proposal = Proposal(self.problem, 1.0 * (np.arange(8) < 2), 1, True)

    def receive_packets(self, llrs: bool) -> None:
        """With `llrs`, one packet has the wrong scrambling, so that the loop takes all its steps."""
        frame = Frame(Waveform(data_length=32, payload_bits=20), 8)
        symbols = np.array([packet_symbols(ue * (1 + llrs), np.zeros(20), data_length=32) for ue in range(2)])
        receive(
            replace(self.model, frame=frame),
            replace(self.options, llrs=llrs),
            self.y,
            data=symbols.T @ self.channels[:2],
        )


def warm_up_default() -> None:
    """What `ep` needs for an ordinary block."""
    example = _Example(_SINGLE)
    receive(example.model, example.options, example.y)
    check(example.proposal, example.effort)


def warm_up(detectors: Collection[str] | None = None) -> None:
    """Every kernel of `ep`, which the others lean on, and of these detectors or of all. The likeliest come first."""
    examples = _Example(_SINGLE), _Example(_DOUBLE)
    coloured = Model.empty(8, 8, Whitener.of(8, np.diag(np.linspace(0.9, 1.1, 8))))
    geometry = Geometry.of(Waveform(sample_rate=1.0, max_frequency_offset=0.1), 8)
    antennas.faults_of(np.broadcast_to(examples[0].y, (8, 8)))  # read-only, as a block from MessagePack is
    for example in examples:
        receive(example.model, example.options, example.y)
        receive(coloured.changed(example.ues), example.options, example.y)
        check(example.proposal, example.effort)
        NoiseSample(example.y, example.model.pilots[:2], 2).despread()
        iterative_posterior(example.problem, np.arange(2))
        trained(Ue(example.ues[0].pilot), None, 8, example.channels, 0.0)
    for example in examples:
        example.receive_packets(llrs=True)
    ones = np.ones(8)
    missing_entries(Observation(np.arange(8), examples[0].y, ones, ones, ones), [*examples[0].ues.values()], np.eye(8))
    for example in examples:
        receive(replace(example.model, geometry=geometry), example.options, example.y)
        for detector in detectors or DETECTORS:
            receive(example.model, replace(example.options, detector=detector), example.y)
    if jit.CACHED and (detectors is None or is_cached()):
        decided.compile_for(examples[0].model, examples[0].options, examples[0].y)
        examples[0].receive_packets(llrs=False)
    if detectors is None:
        jit.note_all_cached()


def is_cached() -> bool:
    return jit.all_cached()


@cache
def compile_ahead() -> subprocess.Popen | None:
    """Start a process that compiles all kernels, if the cache lacks any. It ends with this one at the latest."""
    if not jit.CACHED or is_cached() or not disk.writable_folder():
        return None
    with suppress(OSError, TypeError):  # an embedded Python may have no executable
        # The working folder holds the user's data, and no file there may pass for a module.
        path = [entry for entry in map(os.path.realpath, sys.path) if entry != os.path.realpath(os.curdir)]
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(path)},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        atexit.register(_stop, process)
        return process
    return None


def _stop(process: subprocess.Popen) -> None:
    """Closing its input is not enough, since a forked child may hold that open too."""
    with process:
        process.terminate()


def _compile_for_parent() -> None:
    """The parent begins with the first kernel that a block meets, so this process begins with the later ones."""

    def follow_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()
    if sys.platform != "win32":
        os.nice(_NICENESS)
    example = _Example(_SINGLE)
    detection = Detection(example.problem, example.proposal.confidence, 1, True)
    antennas.warnings(example.y, antennas.Faults([], []), detection)
    answer(detection, example.options)
    observe(detection)
    check(example.proposal, example.effort)
    warm_up()


if __name__ == "__main__":
    _compile_for_parent()
