"""How a browser opens a stream with a key. It cannot set `Authorization` there, and a URL ends up in logs."""

import base64

from starlette.types import Scope

_NAME = "juicerx"
_KEY_PREFIX = "juicerx.key."  # then the key in base64url with no padding, since a subprotocol's alphabet is small


def offered_key(scope: Scope) -> bytes:
    """Empty if there is none, or none that decodes."""
    offer = next((name for name in scope.get("subprotocols", ()) if name.startswith(_KEY_PREFIX)), "")
    try:
        return base64.urlsafe_b64decode(offer.removeprefix(_KEY_PREFIX) + "==")
    except ValueError:
        return b""


def chosen(scope: Scope) -> str | None:
    """A browser needs one of its offers back, and that must not be the key."""
    return _NAME if _NAME in scope["subprotocols"] else None
