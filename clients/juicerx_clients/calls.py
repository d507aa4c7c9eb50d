"""What each call of a client sends, and how its answer is read. Both clients share this, and it does no network I/O."""

import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Generic, TypeVar
from urllib.parse import quote

import numpy as np
from numpy.typing import ArrayLike

from juicerx import CheckReport, InvalidInput, Reception
from juicerx.seam import codec
from juicerx.seam.inputs import MOST_CHECKED, checks, write_atomically

T = TypeVar("T")

_ARRAY_OPTIONS = (
    "noise_covariance",
    "noise_variance",
    "activity_rate",
    "frequencies",
    "times",
    "data_frequencies",
    "data_times",
)
_CHECK_SECONDS = 120  # six times what the longest check takes, since it shares its core with the blocks


@dataclass(frozen=True)
class Reply(Reception):
    """A `Reception`, with its place in the cell's history and the service's time to detect and estimate."""

    index: int
    window_index: int
    state_version: int
    solve_ms: float


_REPLY_FIELDS = [field.name for field in fields(Reply)]


def read_reply(document: dict[str, Any]) -> Reply:
    """Members that a later service may add are left out."""
    values = {name: document[name] for name in _REPLY_FIELDS if name in document}
    for name in "channels", "responses":
        if values.get(name) is not None:
            values[name] = np.array(codec.read_array(name, values[name]))
    for name in "delays", "frequency_offsets", "scores", "delivered":
        if values.get(name) is not None:
            values[name] = np.array(values[name], bool if name == "delivered" else float)
    if values.get("payloads") is not None:
        values["payloads"] = np.array(codec.read_table("payloads", values["payloads"]), np.uint8)
    if values.get("llrs") is not None:
        values["llrs"] = np.array(codec.read_table("llrs", values["llrs"]))
    for name, kind in ("active", np.int64), ("error_variance", float), ("confidence", float):
        values[name] = np.array(values[name], kind)
    return Reply(**values)


@dataclass(frozen=True)
class Call(Generic[T]):
    method: str
    path: str
    read: Callable[[Any], T]  # takes the decoded answer
    body: dict[str, Any] | bytes | None = None
    only_reads: bool = False  # although it is a POST
    least_timeout: float = 0  # in seconds, whatever the client's own

    @property
    def is_harmless(self) -> bool:
        """Whether a repeat changes nothing more."""
        indexed = isinstance(self.body, dict) and self.body.get("index") is not None
        return self.method in ("GET", "PUT", "PATCH") or indexed or self.only_reads

    @property
    def has_blocks(self) -> bool:
        return isinstance(self.body, dict) and "y" in self.body


def list_cells() -> Call[list[str]]:
    return Call("GET", "/v1/cells", lambda answer: [cell["name"] for cell in answer["cells"]])


class CellCalls:
    def __init__(self, name: str) -> None:
        self.path = "/v1/cells/" + quote(name, safe="").replace(".", "%2E")

    def create(self, pilots: ArrayLike, **given: Any) -> Call[None]:
        arrays = _arrays(pilots=pilots, **{name: given.pop(name, None) for name in ("covariances", "gains", "powers")})
        matrices = arrays.get("covariances", given.get("noise_covariance"))
        if given.get("antennas") is None and matrices is not None:
            given["antennas"] = checks.antennas_of(matrices)
        return Call("PUT", self.path, _nothing, arrays | _with_arrays(given))

    def load(self, path: str | os.PathLike) -> Call[None]:
        return Call("PUT", f"{self.path}/state", _nothing, Path(path).expanduser().read_bytes())

    def save(self, path: str | os.PathLike) -> Call[None]:
        """Write all of the cell, with what it has learned, as one `.npz` file of exactly this name."""
        return Call("GET", f"{self.path}/state", lambda data: write_atomically(path, data))

    def receive(
        self, /, y: ArrayLike, *, data: ArrayLike | None = None, index: int | None = None, **overrides: Any
    ) -> Call[Reply]:
        """One block, (block_length, M), and its `data`. It takes the keywords of `Receiver.receive` but `code`."""
        return Call("POST", f"{self.path}/blocks", read_reply, block_body(y, data, index, overrides))

    def receive_batch(
        self, /, y: ArrayLike, *, data: ArrayLike | None = None, index: int | None = None, **overrides: Any
    ) -> Call[list[Reply]]:
        """Consecutive blocks, (T, block_length, M), and their `data`. The first has `index`."""
        body = block_body(y, data, index, overrides)
        return Call("POST", f"{self.path}/batches", lambda answer: list(map(read_reply, answer["replies"])), body)

    def check(self, blocks: ArrayLike) -> Call[CheckReport]:
        """Whether the cell's description fits these blocks, (T, rows, M), and if not, what would. It changes nothing.

        Only the first 48 are sent. It takes seconds, so the client waits for at least two minutes.
        """
        y = checks.numbers("blocks", blocks)
        body = {"y": y[:MOST_CHECKED] if y.ndim > 2 else y}
        return Call("POST", f"{self.path}/check", _read_report, body, only_reads=True, least_timeout=_CHECK_SECONDS)

    def describe(self) -> Call[dict[str, Any]]:
        """The cell's sizes, waveform and options, the ids of its `ues`, its open window, and its `notes`."""
        return Call("GET", self.path, dict)

    def update(self, /, **options: Any) -> Call[None]:
        """Change options, and keep the state."""
        return Call("PATCH", self.path, _nothing, _with_arrays(options))

    def delete(self) -> Call[None]:
        return Call("DELETE", self.path, _nothing)

    def describe_noise(self) -> Call[dict[str, Any]]:
        """The noise's `covariance` (M, M) and constant `offset` (block_length, M), each None while there is none.

        With them come the covariance's `source`, `samples` and age, and the `dead_antennas`.
        """
        return Call("GET", f"{self.path}/noise", _read_noise)

    def set_noise(self, covariance: ArrayLike) -> Call[dict[str, Any]]:
        """State E[w w^H] of one row w of the noise, (M, M). Returns what `describe_noise` now would."""
        return Call("PUT", f"{self.path}/noise", _read_noise, _arrays(covariance=covariance))

    def join(
        self,
        ue: int,
        pilot: ArrayLike,
        *,
        power: float = 1.0,
        covariance: ArrayLike | None = None,
        covariance_samples: int | None = None,
        gain: float | None = None,
    ) -> Call[None]:
        """Register a UE. A `gain` in place of a `covariance` states a white channel of that power per antenna."""
        body = _arrays(pilot=pilot, covariance=covariance) | {"power": power, "covariance_samples": covariance_samples}
        if gain is not None:
            body["gain"] = gain
        return Call("PUT", self._ue(ue), _nothing, body)

    def leave(self, ue: int) -> Call[None]:
        return Call("DELETE", self._ue(ue), _nothing)

    def describe_ue(self, ue: int) -> Call[dict[str, Any]]:
        """Its `pilot`, `power`, and `covariance` or `gain`, with the `source`, `samples` and age of that.

        Its `timing` is the learned delay and frequency offset, as from `Receiver.timing`.
        """
        return Call("GET", self._ue(ue), lambda answer: _read_arrays(answer, "pilot", "covariance"))

    def set_covariance(self, ue: int, covariance: ArrayLike, *, covariance_samples: int | None = None) -> Call[None]:
        """It takes effect at once, and learning for this UE starts afresh from it."""
        body = _arrays(covariance=covariance) | {"covariance_samples": covariance_samples}
        return Call("PUT", f"{self._ue(ue)}/covariance", _nothing, body)

    def add_samples(self, ue: int, samples: ArrayLike, *, noise_variance: float = 0.0) -> Call[None]:
        """Training snapshots of h, (T, M), with this much noise in each entry."""
        body = _arrays(samples=samples) | {"noise_variance": noise_variance}
        return Call("POST", f"{self._ue(ue)}/samples", _nothing, body)

    def _ue(self, ue: int) -> str:
        number = checks.plain(ue)
        whole = isinstance(number, float) and number.is_integer()
        return f"{self.path}/ues/{quote(str(int(number) if whole else number), safe='')}"


def block_body(y: ArrayLike, data: ArrayLike | None, index: int | None, overrides: dict[str, Any]) -> dict[str, Any]:
    body = _arrays(y=y, data=data) | {"index": index} | _with_arrays(overrides)
    if body.pop("code", None) is not None:
        expected = "it only in the library, in `juicerx.Receiver`. Ask for llrs, and decode those yourself"
        raise InvalidInput(
            "code", f"got one for a remote cell, whose service cannot run your code; expected {expected}"
        )
    return body


def data_ran_out() -> InvalidInput:
    return InvalidInput("data", "got fewer items than blocks; expected one for each block, or None in its place")


def indices_from(first: int | None) -> Iterator[int | None]:
    return itertools.repeat(None) if first is None else itertools.count(checks.integer("index", first, 0, 2**63))


def _nothing(_: Any) -> None:
    pass


def _read_report(document: dict[str, Any]) -> CheckReport:
    changes = document["changes"]
    arrays = [name for name, value in changes.items() if isinstance(value, dict | list)]
    return CheckReport(document["fits"], document["findings"], _read_arrays(changes, *arrays))


def _read_noise(document: dict[str, Any]) -> dict[str, Any]:
    return _read_arrays(document, "covariance", "offset")


def _arrays(**given: ArrayLike | None) -> dict[str, Any]:
    """A stack with one more axis, of real and imaginary parts, has more axes than a body may."""
    found = {name: checks.numbers(name, value) for name, value in given.items() if value is not None}
    in_parts = [name for name, array in found.items() if array.shape[3:] == (2,) and np.isrealobj(array)]
    return found | {name: found[name] @ [1, 1j] for name in in_parts}


def _with_arrays(options: dict[str, Any]) -> dict[str, Any]:
    """Options in which those of more than one number are arrays, whatever sequence they came as."""
    names = [name for name in _ARRAY_OPTIONS if np.iterable(options.get(name))]
    return options | _arrays(**{name: options[name] for name in names})


def _read_arrays(document: dict[str, Any], *names: str) -> dict[str, Any]:
    return document | {name: np.array(codec.read_array(name, document[name])) for name in names if document[name]}
