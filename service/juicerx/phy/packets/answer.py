"""From the loop's end to a reply, in the user's own coordinates and units."""

from typing import Any

import numpy as np

from juicerx.phy.diagnosis.fit import Diagnosis
from juicerx.phy.estimation.channels import unwhitened_errors
from juicerx.phy.model.frame import Frame
from juicerx.phy.options import Options
from juicerx.phy.packets.block import Block
from juicerx.phy.packets.candidates import Candidates
from juicerx.phy.packets.loop import Loop
from juicerx.phy.packets.scrambling import scrambling
from juicerx.phy.reception import Reception


def answer_with_packets(loop: Loop, options: Options, diagnosis: Diagnosis) -> Reception:
    """No ceiling holds for a delivered UE."""
    block, first, model = loop.block, loop.first, loop.block.problem.model
    confidence = np.where(loop.ues.delivered, 1.0, diagnosis.lowered(loop.confidence))
    chosen = np.flatnonzero(confidence > options.min_confidence)
    chosen = chosen[loop.ues.rows[chosen].argsort()]
    ues = loop.ues.part(chosen)
    active = model.ids[ues.rows]

    found = _estimates(block, ues, options)
    if options.scores:
        scores = np.minimum(first.confidence, min(diagnosis.ceiling, options.min_confidence))
        scores[list(loop.denied)] = list(loop.denied.values())
        scores[loop.ues.rows] = confidence
        found["scores"] = model.for_every_ue(scores)
    if block.code:
        found |= {"delivered": ues.delivered, "payloads": ues.payloads}
    if options.llrs:
        llrs = loop.llrs()[chosen]
        flips = scrambling(active, block.packet.scrambling_id or 0, llrs.shape[1]) if block.code else False
        found["llrs"] = np.where(flips, -llrs, llrs)
    return Reception(
        active=active,
        confidence=confidence[chosen],
        noise_variance=block.deviation**2,
        iterations=first.iterations,
        converged=first.converged or loop.explains_all,
        misfit=diagnosis.misfit,
        warnings=diagnosis.warnings,
        **found,
    )


def no_packets(frame: Frame, options: Options) -> dict[str, Any]:
    """The members that data add to a reply in which nobody is active."""
    packet, found = frame.waveform, {}
    if bits := options.code.payload_bits if options.code else packet.payload_bits:
        found = {"delivered": np.empty(0, bool), "payloads": np.empty((0, bits), np.uint8)}
    return found | {"llrs": np.empty((0, packet.coded_bits)) if options.llrs else None}


def _estimates(block: Block, ues: Candidates, options: Options) -> dict[str, Any]:
    """The channels with their errors, the offsets, and any responses."""
    model, geometry = block.problem.model, block.geometry
    scales = block.deviation / model.norms[ues.rows]
    channels = model.whitener.unwhitened(ues.channels) * scales[:, None, None]
    errors = unwhitened_errors(model, ues.rows, ues.errors) * scales[:, None] ** 2
    if options.estimator == "ls":  # which takes each channel as flat
        flat = np.zeros_like(channels)
        flat[:, 0] = model.whitener.unwhitened(np.linalg.lstsq(block.signatures(ues)[:, 0].T, block.y)[0])
        flat *= scales[:, None, None]
        channels, errors = flat, errors + np.mean(np.abs(flat - channels) ** 2, axis=2)

    found = {"channels": channels[:, 0], "error_variance": errors[:, 0]}
    if geometry:
        origins, basis = np.array([axis.origin for axis in geometry.axes]), geometry.basis_at_origin
        at_origin = basis @ channels * np.exp(1j * ues.offsets @ origins)[:, None]
        drift = -2 * np.expm1(-ues.uncertainties @ origins**2 / 2) * np.mean(np.abs(at_origin) ** 2, axis=1)
        found = {"channels": at_origin, "error_variance": errors @ np.abs(basis) ** 2 + drift}
        searched = zip(geometry.axes, ues.offsets.T, strict=True)
        found |= {f"{axis.name}s": offsets / axis.radians for axis, offsets in searched if axis.high > axis.low}
    if options.responses:
        ramps = geometry.modes(np.ones(len(block.y)), ues.offsets) if geometry else np.ones((1, 1, len(block.y)))
        found["responses"] = ramps[:, :, : model.pilot_length].mT @ channels
    return found
