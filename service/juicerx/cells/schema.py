"""The store's tables. A change here needs a migration in `migrations/versions`.

Arrays are little-endian, row-major complex128 bytes; their shapes follow from the cell's row.
"""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    String,
    Table,
    Text,
    false,
)

VERSION_TABLE = "juicerx_version"
metadata = MetaData()


def _owner(primary_key: bool) -> Column:
    return Column(
        "cell_id", String(32), ForeignKey("cells.id", ondelete="CASCADE"), primary_key=primary_key, nullable=False
    )


# `id` is new each time a name is created or replaced, so nothing of an old cell can leak into its successor.
# Every write holds the lock on the cell's name, and raises `version` if it changes what blocks are solved against.
cells = Table(
    "cells",
    metadata,
    Column("id", String(32), primary_key=True),
    Column("name", String(64), nullable=False, unique=True),
    Column("version", BigInteger, nullable=False),
    Column("pilot_length", Integer, nullable=False),
    Column("antennas", Integer, nullable=False),
    Column("ue_count", Integer, nullable=False),
    Column("options", Text, nullable=False),  # JSON
    Column("gain_count", Integer, nullable=False, server_default="0"),  # of the UEs, those with a gain alone
    Column("waveform", Text, nullable=False, server_default="{}"),  # JSON
)

# A process catches up by reading the rows whose `version` is past that of the cell state that it holds.
ues = Table(
    "ues",
    metadata,
    _owner(primary_key=True),
    Column("ue", Integer, primary_key=True, autoincrement=False),
    Column("version", BigInteger, nullable=False),
    Column("written_version", BigInteger, nullable=False),  # the operator's last write; older traffic is void
    Column("power", Double, nullable=False),
    Column("source", String(16), nullable=False),  # of the covariance, or "left" for a UE that has gone
    Column("samples", BigInteger),
    Column("updated_at", Double, nullable=False),  # of the covariance, in seconds since 1970
    Column("updated_serial", BigInteger, nullable=False),  # the same, in windows
    Column("pilot", LargeBinary),
    Column("covariance", LargeBinary),
    Column("memory", LargeBinary),  # what learning remembers of this UE
    Column("gain", Double),
    Column("timing", Text),  # JSON
    Column("timing_memory", LargeBinary),  # its latest measurements of that
    Index("ues_by_version", "cell_id", "version"),
)

# A cell without a row here has the noise that its options state.
backgrounds = Table(
    "backgrounds",
    metadata,
    _owner(primary_key=True),
    Column("version", BigInteger, nullable=False),
    Column("updated_serial", BigInteger, nullable=False),
    Column("updated_at", Double, nullable=False),
    Column("source", String(16), nullable=False),  # of the noise
    Column("samples", BigInteger),
    Column("faint_gain", Double, nullable=False),
    Column("blocks", Integer, nullable=False),
    Column("transmissions", Integer, nullable=False),
    Column("covariance", LargeBinary),
    Column("noise_offset", LargeBinary),
    Column("mean_covariance", LargeBinary),
    Column("history", LargeBinary),  # the sampled blocks that it rests on
    Column("heavy_tails", Boolean, nullable=False, server_default=false()),
    Column("warning", Text),  # that stands while the cell does not fit its traffic
)

windows = Table(
    "windows",
    metadata,
    _owner(primary_key=True),
    Column("serial", BigInteger, nullable=False),  # how many windows have ended
    Column("published", BigInteger, nullable=False),  # how many of them have been learned from
    Column("ended_at", Double, nullable=False),
    Column("open_index", BigInteger),
    Column("blocks", BigInteger, nullable=False),
    Column("late_run", Integer, nullable=False),
    Column("next_index", BigInteger, nullable=False),
    Column("seen", LargeBinary, nullable=False),
)

# Each process appends what it has observed, so replicas merge without ever rewriting each other's rows.
observations = Table(
    "observations",
    metadata,
    Column("id", String(32), primary_key=True),
    _owner(primary_key=False),
    Column("serial", BigInteger, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("data", LargeBinary, nullable=False),
    Index("observations_by_window", "cell_id", "serial"),
)
