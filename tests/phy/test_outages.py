"""Covariances, against the true ones, in a cell that learns while some of its antennas fail."""

import numpy as np
import pytest

from juicerx import Receiver

UES, ANTENNAS, LENGTH, WINDOW = 20, 12, 16, 100


class Cell:
    def __init__(self, snr_db=15, seed=0, colour=0.0):
        self.rng = np.random.default_rng(seed)
        self.pilots = np.exp(2j * np.pi * self.rng.random((LENGTH, UES))) / np.sqrt(LENGTH)
        self.lags = np.subtract.outer(np.arange(ANTENNAS), np.arange(ANTENNAS))
        self.noise = 10 ** (-snr_db / 10) * colour ** np.abs(self.lags)
        self.place()

    def place(self):
        directions = self.rng.uniform(-2, 2, (UES, 1, 1))
        self.covariances = np.exp(1j * directions * self.lags - (0.4 * self.lags) ** 2 / 2) + 1e-6 * np.eye(ANTENNAS)

    def receiver(self, **given):
        return Receiver(self.pilots, antennas=ANTENNAS, noise_covariance=self.noise, window=WINDOW, **given)

    def gaussian(self, *shape):
        return self.rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)

    def send(self, receiver, blocks, dead=(), hiss=False):
        live = ~np.isin(np.arange(ANTENNAS), dead)
        roots, noise_root = np.linalg.cholesky(self.covariances), np.linalg.cholesky(self.noise)
        for _ in range(blocks):
            sent = self.rng.choice(UES, 4, replace=False)
            signal = self.pilots[:, sent] @ (roots[sent] @ self.gaussian(4, ANTENNAS, 1))[..., 0]
            receiver.receive(signal * live + self.gaussian(LENGTH, ANTENNAS) @ noise_root.T * (live | hiss))

    def error(self, receiver, rows=slice(None), columns=slice(None)):
        found = np.array([receiver.covariance(ue) for ue in range(UES)])[:, rows][:, :, columns]
        true = self.covariances[:, rows][:, :, columns]
        return np.sum(np.abs(found - true) ** 2) / np.sum(np.abs(true) ** 2)


@pytest.mark.parametrize("hiss", [False, True])
@pytest.mark.parametrize(
    ("dead", "blocks", "snr_db", "colour"),
    [([3], 400, 15, 0), ([0, 5, 6, 11], 400, 8, 0), ([7], 3, 30, 0), ([4], 250, 20, 0.5)],
)
def test_exact_covariances_outlast_an_outage(dead, blocks, snr_db, colour, hiss):
    cell = Cell(snr_db, colour=colour)
    receiver = cell.receiver(covariances=cell.covariances)
    cell.send(receiver, 50)
    cell.send(receiver, blocks, dead, hiss)
    cell.send(receiver, 200)
    assert sum(np.allclose(receiver.covariance(ue), cell.covariances[ue]) for ue in range(UES)) >= UES - 1


@pytest.mark.parametrize("hiss", [False, True])
def test_learned_covariances_outlast_an_outage(hiss):
    cell = Cell()
    receiver = cell.receiver()
    cell.send(receiver, 450)
    before = cell.error(receiver, [3, 8])
    cell.send(receiver, 500, [3, 8], hiss)
    assert cell.error(receiver, [3, 8]) < 1.2 * before


@pytest.mark.parametrize("hiss", [False, True])
def test_a_cell_learns_without_an_antenna_and_then_with_it(hiss):
    cell, live = Cell(), np.arange(ANTENNAS) != 3
    receiver = cell.receiver()
    cell.send(receiver, 501, [3], hiss)
    assert cell.error(receiver, live, live) < 0.06
    cell.send(receiver, 500)
    assert cell.error(receiver, [3]) < 0.06


def test_ues_that_move_during_an_outage_are_followed():
    cell, live = Cell(), np.arange(ANTENNAS) != 3
    receiver = cell.receiver(covariances=cell.covariances)
    cell.place()
    cell.send(receiver, 501, [3])
    assert cell.error(receiver, live, live) < 0.08
    cell.send(receiver, 500)
    assert cell.error(receiver, [3]) < 0.08
