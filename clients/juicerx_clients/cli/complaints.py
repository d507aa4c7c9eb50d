"""The errors that end a command with one line, and no traceback."""

from juicerx.seam.errors import JuicerxError

EXPECTED = (JuicerxError, OSError, MemoryError)


def line_for(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"juicerx: out of memory. {error}"
    if isinstance(error, OSError) and error.filename:
        return f"juicerx: {error.filename}: {error.strerror}"
    return f"juicerx: {error}"
