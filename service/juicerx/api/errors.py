"""The refusals that only a service makes. The receiver's own are in `juicerx.errors`."""

from juicerx.errors import InvalidInput, JuicerxError, Unavailable


class UnsupportedType(InvalidInput):
    """The body is in a format that the service does not read."""


class Unauthorized(JuicerxError):
    """The API key is missing or wrong."""


class Forbidden(JuicerxError):
    """A browser sent this for a page that may not use the service."""


class Busy(Unavailable):
    """Refused before any work was done, so any request may be sent again."""
