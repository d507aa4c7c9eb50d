"""Writing requests and reading replies, with the service's own codec. It must load neither numba nor FastAPI."""

from juicerx.api.codec import JSON, MSGPACK, dumps, loads, read_array, read_table
from juicerx.cells.reply import DROPPED
from juicerx.phy.reception import kind_of

__all__ = ["DROPPED", "JSON", "MSGPACK", "dumps", "kind_of", "loads", "read_array", "read_table"]
