"""The bodies of requests and replies. Requests are checked against these; replies are only described by them."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationInfo, WithJsonSchema

from juicerx.api.codec import TABLE_DTYPES, read_array
from juicerx.phy.detection.registry import DETECTORS
from juicerx.phy.estimation.channels import ESTIMATORS
from juicerx.phy.model.noise import NoiseSource
from juicerx.phy.model.packet_format import BITS_PER_SYMBOL
from juicerx.phy.model.ues import Source, Timing
from juicerx.phy.report import MOST_CHECKED


def _object(title: str, **members: Any) -> dict[str, Any]:
    closed = {"required": list(members), "additionalProperties": False}
    return {"type": "object", "title": title, "properties": members} | closed


def _packed(axes: int, *dtypes: str) -> dict[str, Any]:
    return _object(
        "In MessagePack",
        shape={"type": "array", "items": {"type": "integer"}, "minItems": axes, "maxItems": axes},
        dtype={"enum": list(dtypes)},
        data={"type": "string", "format": "binary", "description": "Little-endian, row-major"},
    )


def _table(entry: dict[str, Any]) -> WithJsonSchema:
    """Of a reply's real matrix."""
    lists = {"title": "In JSON, nested by rows", "type": "array", "items": {"type": "array", "items": entry}}
    return WithJsonSchema({"anyOf": [lists, _packed(2, *TABLE_DTYPES)]})


def _array(axes: int, complex_: bool = True) -> tuple[Any, ...]:
    """Metadata for a field that is decoded straight to NumPy, and described as nested lists."""

    def validate(value: Any, info: ValidationInfo) -> np.ndarray:
        return read_array(info.field_name or "body", value)

    lists: dict[str, Any] = {"type": "number"}
    for _ in range(axes):
        lists = {"type": "array", "items": lists}
    forms = [_object("In JSON, nested by rows", re=lists, im=lists), _packed(axes, "complex64", "complex128")]
    return PlainValidator(validate), WithJsonSchema(
        {"anyOf": [*forms, {"title": "Real", **lists}]} if complex_ else lists
    )


def _number_or_array(value: Any, info: ValidationInfo) -> Any:
    return read_array(info.field_name or "body", value) if isinstance(value, list) else value


Reals = Annotated[Any, *_array(1, complex_=False)]
Vector = Annotated[Any, *_array(1)]
Matrix = Annotated[Any, *_array(2)]
Stack = Annotated[Any, *_array(3)]
BitTable = Annotated[Any, _table({"type": "integer", "minimum": 0, "maximum": 1})]
RealTable = Annotated[Any, _table({"type": "number"})]

# The receiver checks scalars itself, with the same messages as in the library; here they are only described.
Integer = Annotated[Any, WithJsonSchema({"type": "integer", "minimum": 0})]
Number = Annotated[Any, WithJsonSchema({"type": "number"})]
Positive = Annotated[Any, WithJsonSchema({"type": "number", "exclusiveMinimum": 0})]
NotNegative = Annotated[Any, WithJsonSchema({"type": "number", "minimum": 0})]
Variances = Annotated[
    Any,
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "number", "exclusiveMinimum": 0},
                {"type": "array", "items": {"type": "number", "minimum": 0}},
            ]
        }
    ),
]
_SHARE = {"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 1}
Share = Annotated[Any, WithJsonSchema(_SHARE)]
Rates = Annotated[
    Any,
    PlainValidator(_number_or_array),
    WithJsonSchema({"anyOf": [_SHARE, {"type": "array", "items": {"type": "number", "minimum": 0, "maximum": 1}}]}),
]
Flag = Annotated[Any, WithJsonSchema({"type": "boolean"})]
Detector = Annotated[Any, WithJsonSchema({"enum": list(DETECTORS)})]
Estimator = Annotated[Any, WithJsonSchema({"enum": list(ESTIMATORS)})]
Modulation = Annotated[Any, WithJsonSchema({"enum": list(BITS_PER_SYMBOL)})]
Settings = Annotated[
    Any,
    WithJsonSchema(
        {"type": "object", "additionalProperties": {"type": "object", "additionalProperties": {"type": "number"}}}
    ),
]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid")


class CellOptions(Body):
    noise_variance: Variances | None = Field(
        None, description="Of one complex sample, or M of them with 0 for a dead antenna; null to estimate it"
    )
    activity_rate: Rates | None = Field(
        None, description="The share of UEs active per block, or N probabilities in order of id; null to estimate it"
    )
    min_confidence: Share = Field(0.5, description="Lower for fewer misses, higher for fewer false alarms")
    window: Integer = Field(1000, description="tau_s, in blocks")
    learn: Flag = Field(True, description="Learn the noise and the covariances from traffic")
    detector: Detector = "ep"
    estimator: Estimator = Field("mmse", description="`detector` keeps the detector's own estimate")
    hyperparameters: Settings = Field({}, description='By detector, as in {"cov-admm": {"rho": 0.5}}')
    deadline_ms: Positive | None = Field(
        None, description="From a block's arrival: spend less on it, or drop it, rather than answer late"
    )


class Averaged(Body):
    covariance_samples: Integer | None = Field(
        None, description="How many channel snapshots were averaged; null if exact"
    )


class PacketFormat(Body):
    data_length: Integer | None = Field(None, description="D, the data symbols after each pilot; null for no data")
    modulation: Modulation | None = Field(None, description="Of the data, as in TS 38.211 5.1; null for qpsk")
    payload_bits: Integer | None = Field(
        None, description="Of a packet in 5G's uplink polar code; null for no code and no scrambling"
    )
    scrambling_id: Integer | None = Field(None, description="Sets the scrambling, with each UE's id; null for 0")
    data_amplitude: Positive | None = Field(
        None, description="The rms of a data symbol, in the pilots' units; null for that of the UE's pilot symbols"
    )
    data_frequencies: Reals | None = Field(None, description="Of each data row, in Hz, beside frequencies")
    data_times: Reals | None = Field(None, description="Of each data row, in seconds, beside times")


class Waveform(Body):
    frequencies: Reals | None = Field(None, description="Of each row of an OFDM grid, in Hz")
    times: Reals | None = Field(None, description="Of each row of an OFDM grid, in seconds")
    sample_rate: Positive | None = Field(None, description="In place of those two: the rows are consecutive samples")
    block_length: Integer | None = Field(
        None, description="With sample_rate, the rows of a block; null if it ends with the latest UE's pilot"
    )
    min_delay: Number | None = Field(None, description="In seconds, and negative if UEs may be early; null for 0")
    max_delay: Number | None = Field(None, description="In seconds; a UE arrives between min_delay and this")
    max_frequency_offset: NotNegative | None = Field(None, description="In Hz, either way")
    delay_spread: NotNegative | None = Field(
        None, description="Rms, in seconds, of UEs whose own is not yet learned; null to find it from traffic"
    )


class NewCell(PacketFormat, Waveform, CellOptions, Averaged):
    pilots: Matrix = Field(description="pilot_length x N; a UE's id is its column, from 0")
    antennas: Integer = Field(description="M, the number of antennas")
    covariances: Stack | None = Field(
        None, description="N x M x M, E[h h^H]; without them, white at a gain found from traffic"
    )
    powers: Reals | None = Field(None, description="N transmit powers; 1 if not given")
    gains: Reals | None = Field(None, description="N mean channel gains, E|h_m|^2, in place of covariances")
    noise_covariance: Matrix | None = Field(
        None, description="M x M, E[w w^H] of one row of the noise, in place of noise_variance"
    )


class NewNoise(Body):
    covariance: Matrix = Field(description="M x M, E[w w^H] of one row of the noise; a dead antenna's row is zero")


class NewCovariance(Averaged):
    covariance: Matrix = Field(description="M x M, E[h h^H]")


class Samples(Body):
    samples: Matrix = Field(description="T x M channel snapshots, each one sample of h")
    noise_variance: NotNegative = Field(0, description="In each entry")


class NewUe(Averaged):
    pilot: Vector = Field(description="pilot_length symbols")
    power: Positive = 1.0
    covariance: Matrix | None = Field(None, description="M x M, E[h h^H]")
    gain: Positive | None = Field(None, description="E|h_m|^2, in place of a covariance")


class Block(Body):
    y: Matrix = Field(description="block_length x M")
    data: Matrix | None = Field(None, description="data_length x M, the rows after those of y")
    index: Integer | None = Field(None, description="The coherence interval; without it the service counts")
    noise_variance: Positive | None = None
    activity_rate: Rates | None = Field(None, description="In place of the cell's: one number, or N in order of id")
    detector: Detector | None = None
    estimator: Estimator | None = None
    responses: Flag | None = Field(None, description="Also reply with each active UE's channel on each row")
    scores: Flag | None = Field(None, description="Also reply with every UE's confidence")
    llrs: Flag | None = Field(None, description="Also reply with the soft bits of each active UE's data")


class Batch(Block):
    y: Stack = Field(description="T x block_length x M; `index` is that of the first block")
    data: Stack | None = Field(None, description="T x data_length x M")


class Check(Body):
    y: Stack = Field(
        description=f"T blocks, of which the first {MOST_CHECKED} are used; they need not have the cell's shape"
    )


class Reply(BaseModel):
    index: int
    window_index: int
    state_version: int = Field(description="Of the cell state that the block was solved against")
    active: list[int] = Field(description="K sorted UE ids; the next three follow their order")
    channels: Matrix = Field(description="K x M effective channels, sqrt(power) h")
    error_variance: list[float] = Field(description="Expected squared error per antenna")
    confidence: list[float] = Field(description="From `ep`, the probability that the UE was active")
    noise_variance: float
    iterations: int
    converged: bool
    misfit: float = Field(description="About 1 when the cell's model explains the block, and larger the less it does")
    warnings: list[str] = Field(description="Why the answer deserves care, each as `kind: explanation`")
    delays: list[float] | None = Field(None, description="In seconds; only in a cell with a range of delays")
    frequency_offsets: list[float] | None = Field(None, description="In Hz; only with a max_frequency_offset")
    responses: Stack | None = Field(None, description="K x pilot_length x M; only if the block asked for them")
    scores: list[float] | None = Field(None, description="N confidences in order of id; only if the block asked")
    delivered: list[bool] | None = Field(
        None, description="Whether each active UE's packet was verified; only with data and payload_bits"
    )
    payloads: BitTable | None = Field(None, description="K x payload_bits; all zeros where nothing was delivered")
    llrs: RealTable | None = Field(
        None, description="K x coded bits, descrambled, as log(P(0) / P(1)); only if the block asked for them"
    )
    solve_ms: float = Field(description="Detection, decoding and estimation together")


class Replies(BaseModel):
    replies: list[Reply]


class Report(BaseModel):
    fits: bool = Field(description="The cell's description fits the blocks as it stands")
    findings: list[str] = Field(description="In plain words, the most important first")
    changes: dict[str, Any] = Field(
        description="The fields of a new cell to replace, so that it fits; null takes one out. Empty if none helps"
    )


class CellSummary(BaseModel):
    name: str
    state_version: int
    pilot_length: int
    antennas: int


class CellList(BaseModel):
    cells: list[CellSummary]


class Cell(CellSummary, PacketFormat, Waveform, CellOptions):
    model_config = ConfigDict(extra="ignore")
    block_length: int = Field(description="The rows of a block: pilot_length, or with a sample_rate perhaps more")
    notes: list[str] = Field(description="What to know about the cell as it was given; usually nothing")
    standing_warning: str | None = Field(description="Which every reply carries; null while the cell fits its traffic")
    ues: list[int] = Field(description="The ids of its UEs")
    window_index: int = Field(description="Of the open window")
    window_blocks: int = Field(description="Counted in the open window, as of about a second ago")


class Covariance(BaseModel):
    ue: int
    state_version: int
    covariance: Matrix | None = Field(description="M x M; null while the source is `white` or `gain`")
    gain: float | None = Field(description="Null unless the source is `gain`")
    source: Source
    samples: int | None = Field(description="How many channel snapshots it rests on; null if it was given as exact")
    age_seconds: float
    age_windows: int


class Ue(Covariance):
    pilot: Vector
    power: float
    timing: Timing | None = Field(description="Learned, in seconds and Hz; null until then, and without offsets")


class Noise(BaseModel):
    state_version: int
    covariance: Matrix | None = Field(description="M x M; null while the source is `unknown`")
    offset: Matrix | None = Field(
        description="M columns, and a block's rows up to any data: the same in every block; null if nothing is"
    )
    source: NoiseSource
    samples: int | None = Field(description="How many noise samples per antenna a learned covariance rests on")
    dead_antennas: list[int]
    age_seconds: float
    age_windows: int


class RecentBlock(BaseModel):
    index: int
    active: list[int]
    delivered: list[bool] | None = Field(description="For each of those; null unless the block's data were decoded")
    warnings: list[str]
    latency_ms: float = Field(description="Its wait in the queue, and its solve")
    age_seconds: float


class RecentWindow(BaseModel):
    index: int
    blocks: int = Field(description="Solved and answered, with any that came late or twice")
    warned_blocks: int
    packets: int = Field(description="UEs reported as active in blocks whose data were decoded")
    delivered: int
    stated_nmse_db: float | None = Field(
        description="The replies' error_variance over the power of their channels; null if nobody was active"
    )


class Activity(BaseModel):
    process: str
    workers: int
    blocks: list[RecentBlock] = Field(description="Oldest first")
    windows: list[RecentWindow] = Field(description="Oldest first")


class Health(BaseModel):
    status: Literal["live", "ready"]


class Problem(BaseModel):
    """RFC 9457."""

    type: str
    title: str
    status: int
    detail: str = Field(description="What came, and what was expected")
    field: str | None = Field(description="The member, path part or header at fault")
