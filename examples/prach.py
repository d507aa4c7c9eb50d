"""Eight UEs try 5G random access at once. Find their preambles, and the timing advance that each one needs."""

import matplotlib.pyplot as plt
import numpy as np

from juicerx import Receiver, prach_cell

ANTENNAS = 2
SNR_DB = np.linspace(-6, 14, 8)  # per subcarrier and antenna: from the cell's edge to close by

cell = prach_cell("A1", subcarrier_spacing=15e3, root_index=0, zero_correlation_zone=11)
receiver = Receiver(**cell, antennas=ANTENNAS, noise_variance=1.0, delay_spread=3e-7)
pilots, frequencies = cell["pilots"], cell["frequencies"]

# The block after the FFT: 139 subcarriers in each of two symbols, by two antennas.
rng = np.random.default_rng(0)
sent = rng.choice(pilots.shape[1], len(SNR_DB), replace=False)
delays = rng.uniform(0, cell["max_delay"], len(sent))
channels = 10 ** (SNR_DB[:, None] / 20) * np.exp(2j * np.pi * rng.random((len(sent), ANTENNAS)))
noise = rng.standard_normal((len(pilots), ANTENNAS, 2)) @ [1, 1j] / np.sqrt(2)
y = pilots[:, sent] * np.exp(-2j * np.pi * np.outer(frequencies, delays)) @ channels + noise

reply = receiver.receive(y)
assert reply.delays is not None
print("Sent:", np.sort(sent), "\nFound:", reply.active, "\nDelays in µs:", np.round(1e6 * reply.delays, 2))

# What a correlator sees: each preamble's power at its best delay.
ramps = np.exp(2j * np.pi * np.outer(np.linspace(0, cell["max_delay"], 100), frequencies))
power = np.mean([np.abs(ramps @ (pilots.conj() * antenna[:, None]) / len(y)) ** 2 for antenna in y.T], axis=0)

figure, (levels, timing) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
levels.plot(10 * np.log10(power.max(axis=0)), ".", color="gray", label="correlator's peak")
levels.plot(sent, SNR_DB, "ko", fillstyle="none", markersize=9, label="sent")
levels.plot(reply.active, 10 * np.log10(np.mean(np.abs(reply.channels) ** 2, axis=1)), "x", color="C3", label="found")
levels.set(xlabel="Preamble", ylabel="SNR, dB", title="Strong preambles hide weak ones")
timing.plot(sent, 1e6 * delays, "ko", fillstyle="none", markersize=9)
timing.plot(reply.active, 1e6 * reply.delays, "x", color="C3")
timing.set(xlabel="Preamble", ylabel="Delay, µs", title="Timing advance")
figure.legend(loc="outside lower center", ncols=3, frameon=False)
figure.savefig("prach.png", dpi=80)
