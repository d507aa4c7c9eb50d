"""Arrays in, result records out: no I/O, no pydantic, no clock."""
