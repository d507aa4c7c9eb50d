"""Twenty-four UEs send a line of text at once, on pilots of twenty symbols."""

import matplotlib.pyplot as plt
import numpy as np

from juicerx import Receiver, packet_symbols
from juicerx_clients.simulator import Scenario, Simulation

BYTES, SYMBOLS = 16, 192  # of a message, and of its QPSK packet
READINGS = ["temp {} C", "battery {}%", "door open {} s", "tank {} cm", "wind {} km/h", "{} cars parked"]


def to_bits(text: str) -> np.ndarray:
    return np.unpackbits(np.frombuffer(text.encode()[:BYTES].ljust(BYTES, b"\0"), np.uint8))


def to_text(bits: np.ndarray) -> str:
    """Anyone can send anything, so no control character may reach the terminal."""
    text = np.packbits(bits).tobytes().rstrip(b"\0").decode(errors="replace")
    return "".join(letter if letter.isprintable() else "?" for letter in text)


rng = np.random.default_rng(0)
simulation = Simulation(Scenario(active=24, snr_db=13))
block = simulation.block(0)  # the pilots' rows, and the channels that the data will follow
sent = {ue: READINGS[ue % len(READINGS)].format(rng.integers(5, 40)) for ue in block.active.tolist()}

symbols = np.array([packet_symbols(ue, to_bits(text), data_length=SYMBOLS) for ue, text in sent.items()])
amplitude = np.abs(simulation.pilots[0, 0])  # the data are as loud as the pilots
noise = rng.standard_normal((SYMBOLS, simulation.scenario.antennas, 2)) @ [1, 1j]
data = amplitude * symbols.T @ block.channels + np.sqrt(simulation.noise_variance / 2) * noise

receiver = Receiver(**simulation.cell(), data_length=SYMBOLS, payload_bits=8 * BYTES, learn=False)
reply = receiver.receive(block.y, data=data)
packets = zip(reply.active.tolist(), np.asarray(reply.payloads), np.asarray(reply.delivered), strict=True)
arrived = {ue: to_text(bits) for ue, bits, delivered in packets if delivered}
for ue, text in arrived.items():
    print(f"UE {ue:3}: {text}")
print(f"{sum(arrived.get(ue) == text for ue, text in sent.items())} of {len(sent)} messages arrived")

figure, panel = plt.subplots(figsize=(9, 3.4), layout="constrained")
for answer, label, style in (receiver.receive(block.y), "from the pilots", "C0s"), (reply, "with the packets", "C3o"):
    estimates = np.zeros((simulation.scenario.ues, simulation.scenario.antennas), complex)
    estimates[answer.active] = answer.channels
    errors = np.linalg.norm(estimates[block.active] - block.channels, axis=1) / np.linalg.norm(block.channels, axis=1)
    panel.plot([str(ue) for ue in sent], 20 * np.log10(errors), style, label=label)
panel.set(xlabel="UE", ylabel="Error of its channel, dB", title="A delivered packet is a longer pilot")
figure.legend(loc="outside lower center", ncols=2, frameon=False)
figure.savefig("messages.png", dpi=80)
