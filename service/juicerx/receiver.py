"""The receiver as a library: no server and no database."""

import copy
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from juicerx.cells import files, saved
from juicerx.cells.backlog import Backlog
from juicerx.cells.in_memory import CellInMemory
from juicerx.cells.state import CellState
from juicerx.errors import InvalidInput
from juicerx.phy import warmup
from juicerx.phy.kernels.threads import one_blas_thread
from juicerx.phy.learning.training import trained
from juicerx.phy.model import checks
from juicerx.phy.model.code import Code
from juicerx.phy.model.noise import Noise, checked_covariance
from juicerx.phy.model.rates import checked_rates
from juicerx.phy.model.ues import LARGEST_UE
from juicerx.phy.options import LARGEST_INDEX, PER_BLOCK, Options
from juicerx.phy.reception import Reception
from juicerx.phy.report import CheckReport
from juicerx.phy.setup import CellInput, CellSetup, UeInput, with_covariance


class Receiver:
    """Finds the active UEs in `y = pilots X^T + W`, and estimates their channels.

    pilots:             (pilot_length, N); a UE's id is its column. Any norm.
    antennas:           M; may be left out when `covariances` is given
    covariances:        (N, M, M) or one for all, E[h h^H]; without them, channels are white at a gain from traffic
    covariance_samples: how many snapshots the covariances were averaged from; without it they count as exact
    gains:              (N,), E|h_m|^2, in place of covariances; nothing of size M x M is then kept or learned per UE
    powers:             (N,) or one number; an active UE's effective channel is sqrt(power) h
    noise_variance:     of one complex sample of W, or (M,) per antenna; estimated from each block if not given
    noise_covariance:   (M, M), E[w w^H] of one row of W, in place of noise_variance
    frequencies, times: (pilot_length,) each, in Hz and seconds: where each row lies on an OFDM grid
    sample_rate:        in place of those, for consecutive samples; a block has ceil(max_delay * sample_rate) more rows
    block_length:       with sample_rate, the rows of a block, if they are not that many; row 0 is always time 0
    min_delay, max_delay: in seconds, and 0 if not given; a UE arrives between them, and is early at a negative delay
    max_frequency_offset: in Hz, either way
    delay_spread:       rms, in seconds, of UEs whose own is not yet learned; found from traffic if not given
    data_length:        D, the data symbols that follow each UE's pilot through the same channel
    modulation:         of those: "bpsk", "qpsk", "16qam" or "64qam"; "qpsk" if not given
    payload_bits:       of a packet in 5G's polar code, as `packet_symbols` makes it; without it there is no code
    scrambling_id:      which sets the packets' scrambling together with each UE's id; 0 if not given
    data_amplitude:     the rms of a data symbol, in the pilots' units; that of the UE's pilot symbols if not given
    data_frequencies, data_times: (D,) each, beside frequencies and times
    activity_rate:      the share of UEs active in a block, or (N,), each UE's probability; estimated if not given
    min_confidence:     a UE is reported above it: lower for fewer misses, higher for fewer false alarms
    window, learn:      tau_s in blocks, and whether to learn the noise and the covariances from traffic
    detector:           "ep", "cov-admm", "irw-admm", "admm", "f-adm", "sparrow", "covariance-ml" or "amp"
    estimator:          "mmse", "ls", or "detector" for the detector's own estimate
    hyperparameters:    by detector, as in {"cov-admm": {"rho": 0.5}}
    deadline_ms:        once half of it has passed in a call, optional steps are left out, with a `deadline` warning

    With `learn`, the call that opens a new window first updates the covariances, and the noise is learned inside
    calls too, so results are reproducible, unless there is a deadline.
    One receiver serves one thread at a time, and can be copied and pickled. Any consistent units give the same
    decisions. Unusable input raises `InvalidInput`.
    """

    def __init__(
        self,
        pilots: ArrayLike,
        *,
        antennas: int | None = None,
        covariances: ArrayLike | None = None,
        covariance_samples: int | None = None,
        gains: ArrayLike | None = None,
        powers: ArrayLike | None = None,
        noise_variance: ArrayLike | None = None,
        noise_covariance: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        times: ArrayLike | None = None,
        sample_rate: float | None = None,
        block_length: int | None = None,
        min_delay: float | None = None,
        max_delay: float | None = None,
        max_frequency_offset: float | None = None,
        delay_spread: float | None = None,
        data_length: int | None = None,
        modulation: str | None = None,
        payload_bits: int | None = None,
        scrambling_id: int | None = None,
        data_amplitude: float | None = None,
        data_frequencies: ArrayLike | None = None,
        data_times: ArrayLike | None = None,
        activity_rate: ArrayLike | None = None,
        min_confidence: float = 0.5,
        window: int = 1000,
        learn: bool = True,
        detector: str = "ep",
        estimator: str = "mmse",
        hyperparameters: Mapping[str, Mapping[str, float]] | None = None,
        deadline_ms: float | None = None,
    ) -> None:
        options = Options(
            noise_variance=noise_variance,  # type: ignore[arg-type]  # `Options` checks it
            activity_rate=activity_rate,  # type: ignore[arg-type]
            min_confidence=min_confidence,
            window=window,
            learn=learn,
            detector=detector,
            estimator=estimator,
            hyperparameters=hyperparameters or {},
            deadline_ms=deadline_ms,
        )
        given = CellInput(
            pilots=pilots,
            antennas=antennas,
            covariances=covariances,
            covariance_samples=covariance_samples,
            gains=gains,
            powers=powers,
            noise_covariance=noise_covariance,
            frequencies=frequencies,
            times=times,
            sample_rate=sample_rate,
            block_length=block_length,
            min_delay=min_delay,
            max_delay=max_delay,
            max_frequency_offset=max_frequency_offset,
            delay_spread=delay_spread,
            data_length=data_length,
            modulation=modulation,
            payload_bits=payload_bits,
            scrambling_id=scrambling_id,
            data_amplitude=data_amplitude,
            data_frequencies=data_frequencies,
            data_times=data_times,
        )
        warmup.compile_ahead()
        with one_blas_thread:
            self._cell = CellInMemory(CellState.new(CellSetup.of(given, options)))

    def receive(
        self,
        y: ArrayLike,
        *,
        data: ArrayLike | None = None,
        index: int | None = None,
        noise_variance: float | None = None,
        activity_rate: ArrayLike | None = None,
        detector: str | None = None,
        estimator: str | None = None,
        responses: bool | None = None,
        scores: bool | None = None,
        llrs: bool | None = None,
        code: Code | None = None,
    ) -> Reception:
        """Answer one block of shape (block_length, M). Without an `index`, it follows the block before.

        The other keywords apply to this block only. `responses` asks for each active UE's channel on each row, and
        `scores` for every UE's confidence. Those, and an `activity_rate` of N numbers, are in order of id.

        `data` are the (data_length, M) rows after those of `y`. With them, the reply has the packets, and rests on the
        data too. `llrs` asks for their soft bits, and `code` takes the place of the polar code.
        """
        arrived_at = time.perf_counter()
        own = {
            "noise_variance": noise_variance,
            "activity_rate": activity_rate,
            "detector": detector,
            "estimator": estimator,
            "responses": responses,
            "scores": scores,
            "llrs": llrs,
            "code": code,
        }
        block = checks.array("y", y, self._cell.model.block_axes)
        rows = self._cell.model.checked_data(data)
        index = None if index is None else checks.integer("index", index, 0, LARGEST_INDEX)
        with one_blas_thread:
            return self._cell.receive(block, rows, index, own, arrived_at)

    def receive_batch(
        self, y: ArrayLike, *, data: ArrayLike | None = None, index: int | None = None, **overrides: Any
    ) -> list[Reception]:
        """Consecutive blocks, (T, block_length, M), and their `data`. If one is unusable, none is taken."""
        blocks = checks.array("y", y, {"blocks": None} | self._cell.model.block_axes)
        rows = self._cell.model.checked_data(data, len(blocks))
        first = None if index is None else checks.integer("index", index, 0, LARGEST_INDEX + 1 - len(blocks))
        for name in overrides.keys() - set(PER_BLOCK):
            raise TypeError(f"receive_batch() got an unexpected keyword argument {name!r}")
        overrides["activity_rate"] = checked_rates(overrides.get("activity_rate"), self._cell.model.every_id)
        backlog, receptions = Backlog(blocks), []
        with one_blas_thread:
            for number, block in enumerate(blocks):
                index, place = None if first is None else first + number, partial(backlog.take, number)
                own_rows = None if rows is None else rows[number]
                receptions.append(self._cell.receive(block, own_rows, index, overrides, time.perf_counter(), place))
        return receptions

    def check(self, blocks: ArrayLike, *, progress: Callable[[float], None] | None = None) -> CheckReport:
        """Whether the cell's description fits these blocks, (T, rows, M), and if not, what would. It changes nothing.

        It solves the first 48 under other descriptions, which takes seconds. Give them as you have them, even if their
        shape is not the cell's. `progress` is called with the share that is done, from 0 to 1.
        """
        if not (progress is None or callable(progress)):
            raise InvalidInput("progress", f"got {checks.show(progress)}; expected a function of one number")
        # `state` sums a learner's waiting snapshots, which changes later rounding. A new learner has none waiting.
        cell = copy.copy(self._cell)
        cell.learner = replace(cell.learner)
        with one_blas_thread:
            return cell.state().check(blocks, progress)

    def describe(self) -> dict[str, Any]:
        """The cell's sizes, waveform and options, the ids of its `ues`, its window, `notes` and `standing_warning`."""
        found = self._cell.describe()
        return found | {"notes": found["notes"] + self._cell.model.notes, "standing_warning": self._cell.model.warning}

    @property
    def notes(self) -> list[str]:
        """What to know about the cell as it was given, such as values that seem to be in the wrong units."""
        return self.describe()["notes"]

    def update(self, **options: Any) -> None:
        """Change options, and keep the state. They are `noise_variance`, and those from `activity_rate` on."""
        self._cell.update(options)

    def join(
        self,
        ue: int,
        pilot: ArrayLike,
        *,
        power: float = 1.0,
        covariance: ArrayLike | None = None,
        covariance_samples: int | None = None,
        gain: float | None = None,
    ) -> None:
        """Register a UE, or replace it. Other UEs keep their ids. A new one gets the mean `activity_rate`."""
        number, shape = checks.integer("ue", ue, 0, LARGEST_UE), self._cell.shape
        given = UeInput(pilot, power, covariance, covariance_samples, gain)
        self._cell.set_ue(number, given.checked(shape.pilot_length, shape.antennas))

    def leave(self, ue: int) -> None:
        self._cell.remove_ue(self._cell.id_of(ue))

    def describe_ue(self, ue: int) -> dict[str, Any]:
        """Its `pilot`, `power` and `timing`, and its `covariance` or `gain` with `source`, `samples` and age."""
        return self._cell.describe_ue(self._cell.id_of(ue))

    def covariance(self, ue: int) -> np.ndarray | None:
        """The M x M covariance now in use for a UE; None until one has been given or learned."""
        return self.describe_ue(ue)["covariance"]

    def timing(self, ue: int) -> dict[str, Any] | None:
        """A UE's learned `delay`, `delay_spread`, `frequency_offset` and `frequency_spread`; None until it has them.

        They rest on `samples` transmissions, and `settled` says whether the UE needs no search.
        """
        return self.describe_ue(ue)["timing"]

    def set_covariance(self, ue: int, covariance: ArrayLike, *, covariance_samples: int | None = None) -> None:
        """It takes effect at once, and learning for this UE starts afresh from it."""
        cell, number = self._cell, self._cell.id_of(ue)
        checked = checks.numbers("covariance", covariance)
        cell.set_ue(number, with_covariance(cell.learner.ues[number], cell.shape.antennas, checked, covariance_samples))

    def add_samples(self, ue: int, samples: ArrayLike, *, noise_variance: float = 0.0) -> None:
        """Training snapshots of h, (T, M), with this much noise in each entry. They add to earlier ones."""
        cell, number = self._cell, self._cell.id_of(ue)
        memory = cell.learner.memory.moments.get(number)
        cell.set_ue(number, *trained(cell.learner.ues[number], memory, cell.shape.antennas, samples, noise_variance))

    def describe_noise(self) -> dict[str, Any]:
        """The noise's `covariance` and constant `offset`, with `source`, `samples`, age and `dead_antennas`."""
        return self._cell.describe_noise()

    def noise_covariance(self) -> np.ndarray | None:
        """The M x M covariance of the noise now in use; None until one has been given or learned."""
        return self.describe_noise()["covariance"]

    def set_noise(self, covariance: ArrayLike) -> dict[str, Any]:
        """State E[w w^H] of one row w of the noise, (M, M). Returns what `describe_noise` now would."""
        cell = self._cell
        noise = Noise(checked_covariance("covariance", covariance, cell.shape.antennas), "given")
        cell.restate_noise(noise, replace(cell.options, noise_variance=None))
        return self.describe_noise()

    def save(self, path: str | os.PathLike) -> None:
        """Write all of the cell, with what it has learned, as one `.npz` file of exactly this name."""
        files.write_atomically(path, self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike) -> Self:
        """The cell that `Receiver.save` or `RemoteCell.save` wrote. It goes on from where that one was."""
        receiver = cls.__new__(cls)
        receiver.__setstate__(Path(path).expanduser().read_bytes(), os.fspath(path))
        return receiver

    def __getstate__(self) -> bytes:
        return saved.dumps(self._cell.state())

    def __setstate__(self, data: bytes, source: str = "pickle") -> None:
        warmup.compile_ahead()
        with one_blas_thread:
            self._cell = CellInMemory(saved.loads(source, data))
