"""Print the table of docs/results.md for the PRACH test of 3GPP TS 38.104 8.4, with a correlator beside `ep`."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from juicerx import Receiver
from juicerx_clients.simulator.prach import CASES, Case, Occasion

TRIALS = 1000  # at each mark, which takes a minute or two in all
NOISE_PER_TRIAL = 4  # blocks of noise, since a false alarm is rarer than a miss
TRIALS_PER_CROWD = 20  # a crowded block has eight preambles to score, and is slow
FALSE_ALARMS = 1e-3  # the standard's limit per block
CALIBRATION_BLOCKS = 5000  # of noise, of which five then pass the correlator's threshold
OVERSAMPLING = 2  # at least, so that a peak between two lags loses less than 1 dB
PEAK_WIDTH = 2  # samples to either side, which takes in a peak's first sidelobe

Detector = Callable[[np.ndarray], dict[int, float]]  # from a block to the delay of each preamble that it finds


class Correlator:
    """The textbook detector: peaks in each root's power delay profile, over a floor that it takes from the block."""

    def __init__(self, case: Case, rng: np.random.Generator) -> None:
        self.length = case.length
        self.lags = 2 ** (OVERSAMPLING * case.length).bit_length()
        self.reach = np.arange(-(width := PEAK_WIDTH * self.lags // case.length), width + 1)
        spectra = case.cell["pilots"][: case.length].T

        # A shift of a root correlates fully with it at some lag, and is the first lag of that preamble's zone.
        roots: list[np.ndarray] = []
        zones = []
        for spectrum in spectra:
            match = np.abs(np.fft.ifft(spectrum * roots[-1].conj())) if roots else np.zeros(1)
            if not np.isclose(match.max(), 1):
                roots.append(spectrum)
                match = np.ones(1)
            zones.append((len(roots) - 1, match.argmax() / case.length))
        self.filters = np.conj(roots)[:, None].astype(np.complex64)

        # Each root's lags, as a preamble and its delay. A zone opens one lag early, since a delay may be 0.
        self.owners = np.full((len(roots), self.lags), -1)
        self.delays = np.zeros(self.owners.shape)
        for preamble, (root, start) in enumerate(zones):
            cycles = (np.arange(1, self.lags + 1) / self.lags - start) % 1 - 1 / self.lags
            inside = cycles <= case.cell["max_delay"] * case.subcarrier_spacing
            self.owners[root, inside], self.delays[root, inside] = preamble, cycles[inside] / case.subcarrier_spacing
        self.in_a_zone = self.owners >= 0

        peaks = [self.profiles(case.noise(rng).y)[self.in_a_zone].max() for _ in range(CALIBRATION_BLOCKS)]
        self.threshold = np.quantile(peaks, 1 - FALSE_ALARMS)

    def profiles(self, y: np.ndarray) -> np.ndarray:
        """(roots, lags). The symbols add coherently, and the antennas in power."""
        combined = y.T.reshape(y.shape[1], -1, self.length).sum(axis=1).astype(np.complex64)
        power = np.sum(np.abs(np.fft.ifft(self.filters * combined, self.lags)) ** 2, axis=1)
        return power / np.median(power[:, ::OVERSAMPLING])

    def __call__(self, y: np.ndarray) -> dict[int, float]:
        power = self.profiles(y)
        roots, lags = np.nonzero((power > self.threshold) & self.in_a_zone)
        heights = power[roots, lags]
        peaks = np.flatnonzero(heights == power[roots[:, None], (lags[:, None] + self.reach) % self.lags].max(axis=1))
        rising = peaks[np.argsort(heights[peaks])]  # so that a zone's highest peak is the one that stays
        where = roots[rising], lags[rising]
        return dict(zip(self.owners[where].tolist(), self.delays[where].tolist(), strict=True))


class Tally(NamedTuple):
    failures: int
    false_alarms: int
    alarmed_blocks: int
    seconds: float


def by_ep(receiver: Receiver, y: np.ndarray) -> dict[int, float]:
    found = receiver.receive(y)
    assert found.delays is not None
    return dict(zip(found.active.tolist(), found.delays.tolist(), strict=True))


def tally(detect: Detector, occasions: list[Occasion]) -> Tally:
    detect(occasions[0].y)  # which loads the kernels
    began = time.perf_counter()
    answers = [detect(occasion.y) for occasion in occasions]
    seconds = time.perf_counter() - began
    alarms = list(map(Occasion.false_alarms, occasions, answers))
    return Tally(sum(map(Occasion.failures, occasions, answers)), sum(alarms), sum(map(bool, alarms)), seconds)


def outcome(found: Tally, occasions: list[Occasion]) -> str:
    sent = sum(len(occasion.delays) for occasion in occasions)
    if not sent:
        return f"{found.alarmed_blocks} false alarms in {len(occasions)}"
    if sent == len(occasions):
        return f"{1 - found.failures / sent:.1%} found in time"
    return f"{found.failures + found.false_alarms} errors in {sent}"


def print_rows(case: Case, trials: int, seed: int) -> None:
    calibration, *streams = np.random.default_rng(seed).spawn(5)
    detectors: list[Detector] = [partial(by_ep, Receiver(**case.cell)), Correlator(case, calibration)]
    tests = [
        ("AWGN", f"{case.awgn.snr_db}", case.in_awgn, trials),
        ("TDLC300-100", f"{case.fading.snr_db}", case.in_fading, trials),
        ("Noise alone", "", case.noise, NOISE_PER_TRIAL * trials),
        ("Eight preambles", "", case.crowded, max(trials // TRIALS_PER_CROWD, 1)),
    ]
    for (name, mark, draw, count), rng in zip(tests, streams, strict=True):
        occasions = [draw(rng) for _ in range(count)]
        ours, theirs = (tally(detect, occasions) for detect in detectors)
        cells = [f"{case.format} at {case.subcarrier_spacing / 1e3:g} kHz", name, mark]
        cells += [outcome(ours, occasions), outcome(theirs, occasions), f"{ours.seconds / theirs.seconds:.0f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=TRIALS, help="blocks at each mark; the other counts follow it")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.trials < 1 or arguments.seed < 0:
        parser.error("expected at least one trial, and a seed from 0")
    print("| Format | Test | Mark, dB | `ep` | Correlator | Time of `ep` over the correlator's |")
    print("| --- | --- | --- | --- | --- | --- |")
    with threadpool_limits(1):
        for case in CASES.values():
            print_rows(case, arguments.trials, arguments.seed)
