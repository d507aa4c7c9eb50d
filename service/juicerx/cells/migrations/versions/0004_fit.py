"""Whether a cell's noise has heavy tails, and the warning that stands while it does not fit its traffic."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("backgrounds", sa.Column("heavy_tails", sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("backgrounds", sa.Column("warning", sa.Text))
