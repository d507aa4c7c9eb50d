"""The errors that the receiver raises on purpose. None of them knows about HTTP."""


class JuicerxError(Exception):
    """`detail` says what came and what was expected; `field` names the input at fault, if one is."""

    def __init__(self, field: str | None, detail: str) -> None:
        super().__init__(field, detail)
        self.field, self.detail = field, detail

    def __str__(self) -> str:
        return f"{self.field}: {self.detail}" if self.field else self.detail


class InvalidInput(JuicerxError, ValueError):
    """A value cannot be used. Nothing was changed."""


class NotFound(JuicerxError, LookupError):
    """There is no such cell or UE."""


class TooLarge(InvalidInput):
    """A request is past a stated limit."""


class Unavailable(JuicerxError):
    """The store cannot be used, or the service is not ready. The same request may work later."""
