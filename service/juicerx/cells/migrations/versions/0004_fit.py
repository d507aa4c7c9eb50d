"""Whether a cell's noise has heavy tails, and the warning that stands while it does not fit its traffic.

From this format on, the JSON of a cell's waveform and options may also hold `min_delay`, `block_length`, the packet's
format and an `activity_rate` per UE. They need no column, but an earlier version cannot read them.
"""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("backgrounds", sa.Column("heavy_tails", sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("backgrounds", sa.Column("warning", sa.Text))
