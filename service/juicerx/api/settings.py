"""The service's settings. Each is also an environment variable: JUICERX_HOST, JUICERX_PORT and so on."""

from typing import Any

from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from juicerx.errors import InvalidInput


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="JUICERX_", env_ignore_empty=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=1, le=65535)
    store: str = Field("juicerx.db", min_length=1)


def load_settings(**flags: Any) -> Settings:
    """Flags that were given win over the environment."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as errors:
        error = errors.errors()[0]
        name = str(error["loc"][0])
        where = f"--{name}" if flags.get(name) is not None else f"JUICERX_{name.upper()}"
        raise InvalidInput(
            where, f"got {error['input']!r}; {error['msg'].replace('Input should be', 'expected')}"
        ) from None
