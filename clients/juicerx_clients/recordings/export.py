"""Write a simulated scenario in each format that can be read, as a sample to imitate."""

import hashlib
import io
import json
import tarfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from juicerx.seam.inputs import replacing
from juicerx_clients.recordings.hdf5 import load_h5py
from juicerx_clients.simulator import Block, Scenario, Simulation

SUFFIXES = (".npz", ".npy", ".mat", ".sigmf-meta", ".sigmf-collection", ".sigmf", ".cfile")

# A v7.3 MAT-file is HDF5 behind MATLAB's header: text, a subsystem offset, the version and the byte order.
_V73_USER_BLOCK = 512
_V73_HEADER = b"MATLAB 7.3 MAT-file, written by juicerx, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"


def export(path: Path, simulation: Simulation, blocks: Iterable[Block], v73: bool = False) -> Path | None:
    """Returns the second file, for formats that hold samples alone."""
    made = list(blocks)
    suffix = path.suffix.lower()
    named = {"y": np.stack([block.y for block in made])}
    if simulation.scenario.data_length:
        named["data"] = np.stack([np.asarray(block.data) for block in made])
    y = np.concatenate(list(named.values()), axis=1)  # for formats without names, each block's data follow its pilot
    label = "packet" if "data" in named else "pilot"
    cell = simulation.cell()
    del cell["window"]
    cell["true_active"] = np.array([np.isin(range(simulation.scenario.ues), block.active) for block in made], np.uint8)
    cell |= _true_offsets(simulation.scenario, made)
    for name in "channels", "payloads", "bits":
        rows = [getattr(block, name) for block in made]
        if rows[0] is not None and len(table := np.concatenate(rows)):
            cell[f"true_{name}"] = table
    rate = cell.get("sample_rate")
    if suffix == ".mat":
        stacked = {
            name: np.moveaxis(value, 0, -1)
            for name, value in (cell | named).items()
            if name in (*named, "covariances", "true_active", "true_delays", "true_frequency_offsets")
        }
        with replacing(path) as draft:
            _save_mat(draft, cell | stacked, v73)
        return None

    if suffix == ".npz":
        files = {path.name: _npz(cell | named)}
    elif suffix == ".npy":
        np.save(buffer := io.BytesIO(), y)
        files = {path.name: buffer.getvalue()}
    elif suffix == ".cfile":
        files = {path.name: y.astype("<c8").tobytes()}
    elif suffix == ".sigmf-collection":
        files = _collection(path, y, rate, label)
    elif suffix == ".sigmf-meta":
        files = _recording(path.stem, y, rate, label)
    else:
        files = {path.name: _archive(path.stem, _recording(path.stem, y, rate, label))}
    setup = None if suffix == ".npz" else path.with_name(f"{path.stem}.setup.npz")
    for name, content in (files | ({setup.name: _npz(cell)} if setup else {})).items():
        with replacing(path.with_name(name)) as draft:
            draft.write_bytes(content)
    return setup


def _true_offsets(scenario: Scenario, blocks: list[Block]) -> dict[str, np.ndarray]:
    """Blocks by UEs, as `true_active` is, with NaN for a silent UE."""
    tables = {}
    limits = {"delays": scenario.min_delay or scenario.max_delay, "frequency_offsets": scenario.max_frequency_offset}
    for name, limit in limits.items():
        if limit:
            table = tables[f"true_{name}"] = np.full((len(blocks), scenario.ues), np.nan)
            for row, block in zip(table, blocks, strict=True):
                row[block.active] = getattr(block, name)
    return tables


def _npz(arrays: dict[str, Any]) -> bytes:
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def _save_mat(path: Path, arrays: dict[str, Any], v73: bool) -> None:
    if not v73:
        from scipy.io import savemat

        savemat(path, arrays, appendmat=False)
        return
    h5py = load_h5py("--v73", "a request for v7.3", "no such flag")
    with h5py.File(path, "w", userblock_size=_V73_USER_BLOCK) as file:
        for name, value in arrays.items():
            if isinstance(value, str):
                text = file.create_dataset(name, data=np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None])
                text.attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=np.int32(2))
                continue
            stored = np.ascontiguousarray(np.atleast_2d(value).T, complex if np.iscomplexobj(value) else float)
            data = stored.view([("real", float), ("imag", float)]) if stored.dtype == complex else stored
            file.create_dataset(name, data=data).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as header:
        header.write(_V73_HEADER)


def _recording(stem: str, y: np.ndarray, sample_rate: float | None, label: str) -> dict[str, bytes]:
    count, length, channels = y.shape
    data = y.astype("<c8").tobytes()
    overall = {
        "core:datatype": "cf32_le",
        "core:version": "1.2.0",
        "core:num_channels": channels,
        "core:sha512": hashlib.sha512(data).hexdigest(),
    }
    if sample_rate:
        overall["core:sample_rate"] = sample_rate
    marks = [{"core:sample_start": n * length, "core:sample_count": length, "core:label": label} for n in range(count)]
    meta = {"global": overall, "captures": [{"core:sample_start": 0}], "annotations": marks}
    return {f"{stem}.sigmf-meta": json.dumps(meta, indent=2).encode(), f"{stem}.sigmf-data": data}


def _collection(path: Path, y: np.ndarray, sample_rate: float | None, label: str) -> dict[str, bytes]:
    stems = [f"{path.stem}-{antenna}" for antenna in range(y.shape[2])]
    files = {
        name: content
        for antenna, stem in enumerate(stems)
        for name, content in _recording(stem, y[:, :, [antenna]], sample_rate, label).items()
    }
    streams = [{"name": stem, "hash": hashlib.sha512(files[f"{stem}.sigmf-meta"]).hexdigest()} for stem in stems]
    return files | {
        path.name: json.dumps({"collection": {"core:version": "1.2.0", "core:streams": streams}}, indent=2).encode()
    }


def _archive(stem: str, files: dict[str, bytes]) -> bytes:
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w", format=tarfile.PAX_FORMAT) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(f"{stem}/{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()
