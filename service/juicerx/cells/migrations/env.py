"""Alembic's entry point. `database.py` passes in a connection that already holds the migration lock."""

from alembic import context

from juicerx.cells.schema import VERSION_TABLE, metadata

context.configure(
    connection=context.config.attributes["connection"],
    target_metadata=metadata,
    version_table=VERSION_TABLE,
    render_as_batch=True,
)
context.run_migrations()
