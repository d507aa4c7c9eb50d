"""Which candidates are decoded, and what becomes of a packet that is verified or later doubted."""

import numpy as np

from juicerx.phy.packets.block import Block
from juicerx.phy.packets.candidates import Candidates
from juicerx.phy.packets.demapper import Demapped
from juicerx.phy.packets.equaliser import Outputs, demapped
from juicerx.phy.packets.scrambling import scrambling
from juicerx.phy.packets.verification import CLEAR_MARGIN, Decoded, decoded, surprise

_RETRY = 0.02  # of its coded bits: the information that a UE must have gained to be decoded again
_SURPRISING = 24.0  # bits beyond those that the LLRs leave open. A wrong word differs in 12 coded bits or more.
_MOST_SIBLINGS = 32  # on one pilot, whose scrambling is tried
_SAME_PILOT = 0.999  # correlation


def deliver(block: Block, ues: Candidates, found: Demapped, least: float) -> np.ndarray:
    """Decode the UEs whose soft bits carry their payload, and more than before. Returns the places of those."""
    assert block.code is not None
    enough = np.maximum(block.code.payload_bits, ues.tried_at + _RETRY * block.packet.coded_bits)
    places = np.flatnonzero(~ues.delivered & (found.information > enough))
    if len(places):
        ues.tried_at[places] = found.information[places]
        _take(block, ues, places, _decoded(block, found.llrs[places], ues.rows[places], least))
    return places


def try_siblings(block: Block, ues: Candidates, place: int, outputs: Outputs, confidence: np.ndarray) -> None:
    """If a packet has the scrambling of another UE on the same pilot, that one takes the candidate's place."""
    rows, phases = siblings(block, ues, ues.rows[place], confidence)
    if not len(rows):
        return
    others = block.candidates(block.problem, rows)
    scales = (phases * ues.amplitudes[place] / others.amplitudes)[:, None]
    found = demapped(block, scales * outputs.values[place], np.abs(scales) ** 2 * outputs.noises[place])
    result = _decoded(block, found.llrs, rows, CLEAR_MARGIN)
    for one in np.flatnonzero(result.verified)[:1]:
        has_prior = bool(block.problem.model.gains[rows[one]])
        for name in "rows", "pilots", "amplitudes", *["variances"] * has_prior:
            getattr(ues, name)[place] = getattr(others, name)[one]
        ues.channels[place] *= phases[one].conjugate()
        _take(block, ues, np.array([place]), Decoded(*(array[[one]] for array in result)))


def siblings(block: Block, ues: Candidates, row: int, confidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest UEs on this one's pilot that are no candidates, and the phases of their pilots over its."""
    pilots = block.problem.model.pilots
    phases = pilots @ pilots[row].conj()
    alike = np.abs(phases) > _SAME_PILOT
    alike[ues.rows] = False
    rows = np.flatnonzero(alike)
    rows = rows[np.argsort(-confidence[rows], kind="stable")[:_MOST_SIBLINGS]]
    return rows, phases[rows]


def contradicted(block: Block, ues: Candidates, found: Demapped) -> np.ndarray:
    """For each UE, whether it is delivered, and its soft bits now speak against its packet."""
    assert block.code is not None
    flips = scrambling(block.problem.model.ids[ues.rows], block.packet.scrambling_id or 0, block.packet.coded_bits)
    bits = np.bitwise_xor(block.code.encode(ues.payloads), flips, dtype=np.int64)
    return ues.delivered & (surprise(found.llrs, bits) > block.packet.coded_bits - found.information + _SURPRISING)


def withdraw(ues: Candidates, chosen: np.ndarray) -> None:
    """These are to be equalised and decoded afresh."""
    ues.delivered[chosen] = ues.payloads[chosen] = ues.site_means[chosen] = ues.tried_at[chosen] = 0
    ues.site_variances[chosen] = 1


def _decoded(block: Block, llrs: np.ndarray, rows: np.ndarray, least: float) -> Decoded:
    assert block.code is not None
    return decoded(block.code, llrs, block.problem.model.ids[rows], block.packet.scrambling_id or 0, least)


def _take(block: Block, ues: Candidates, places: np.ndarray, result: Decoded) -> None:
    verified = result.verified
    places = places[verified]
    ues.symbols[places] = ues.site_means[places] = block.constellation.symbols(result.bits[verified])
    ues.site_variances[places] = 0
    ues.delivered[places] = True
    ues.payloads[places] = result.payloads[verified]
    ues.margins[places] = result.margins[verified]
