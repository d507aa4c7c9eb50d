"""Cells, UEs, windows and observations."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _required(kind: type, *names: str) -> list[sa.Column]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _owner(primary_key: bool) -> sa.Column:
    reference = sa.ForeignKey("cells.id", ondelete="CASCADE")
    return sa.Column("cell_id", sa.String(32), reference, primary_key=primary_key, nullable=False)


def upgrade() -> None:
    op.create_table(
        "cells",
        sa.Column("id", sa.String(32), primary_key=True),
        sa.Column("name", sa.String(64), nullable=False, unique=True),
        *_required(sa.BigInteger, "version"),
        *_required(sa.Integer, "pilot_length", "antennas", "ue_count"),
        *_required(sa.Text, "options"),
    )
    op.create_table(
        "ues",
        _owner(primary_key=True),
        sa.Column("ue", sa.Integer, primary_key=True, autoincrement=False),
        *_required(sa.BigInteger, "version", "written_version", "updated_serial"),
        *_required(sa.Double, "power", "updated_at"),
        sa.Column("source", sa.String(16), nullable=False),
        sa.Column("samples", sa.BigInteger),
        *(sa.Column(name, sa.LargeBinary) for name in ("pilot", "covariance", "memory")),
    )
    op.create_index("ues_by_version", "ues", ["cell_id", "version"])
    op.create_table(
        "windows",
        _owner(primary_key=True),
        *_required(sa.BigInteger, "serial", "published", "blocks", "next_index"),
        *_required(sa.Double, "ended_at"),
        sa.Column("open_index", sa.BigInteger),
        *_required(sa.Integer, "late_run"),
        *_required(sa.LargeBinary, "seen"),
    )
    op.create_table(
        "observations",
        sa.Column("id", sa.String(32), primary_key=True),
        _owner(primary_key=False),
        *_required(sa.BigInteger, "serial", "size"),
        *_required(sa.LargeBinary, "data"),
    )
    op.create_index("observations_by_window", "observations", ["cell_id", "serial"])
