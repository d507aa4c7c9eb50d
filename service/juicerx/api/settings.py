"""The service's settings. Each is also an environment variable: JUICERX_HOST, JUICERX_API_KEY and so on."""

from typing import Any, Literal

from pydantic import Field, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from juicerx.api.origins import listed_origins
from juicerx.cells.capacity import Capacity
from juicerx.errors import InvalidInput


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="JUICERX_", env_ignore_empty=True)

    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=1, le=65535)
    store: str = Field(default="juicerx.db", min_length=1, repr=False)
    workers: int = Field(default=1, ge=1, le=256)
    api_key: str | None = Field(default=None, repr=False)
    allowed_origins: str = ""  # whose pages may use the service, with commas between them
    log_format: Literal["auto", "json", "text"] = "auto"
    drain_seconds: int = Field(default=0, ge=0)  # after SIGTERM, in which each reply closes its connection
    shutdown_seconds: int = Field(default=5, ge=0)  # for open requests; it leaves half of a container's usual 10
    max_body_bytes: int = Field(default=256 << 20, ge=1024)
    max_batch: int = Field(default=10_000, ge=1)
    max_cells: int = Field(default=Capacity.cells, ge=1)
    max_state_bytes: int = Field(default=Capacity.state_bytes, ge=1)
    max_queue: int = Field(default=64, ge=1)  # requests for one cell's blocks, in one worker
    max_requests: int = Field(default=512, ge=1)  # in one worker, in all

    @field_validator("allowed_origins")
    @classmethod
    def _are_origins(cls, text: str) -> str:
        listed_origins(text)
        return text

    def environment(self) -> dict[str, str]:
        return {f"JUICERX_{name.upper()}": str(value) for name, value in self.model_dump(exclude_none=True).items()}


def load_settings(**flags: Any) -> Settings:
    """Flags that were given win over the environment."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as errors:
        error = errors.errors()[0]
        name = str(error["loc"][0])
        where = f"--{name}" if flags.get(name) is not None else f"JUICERX_{name.upper()}"
        expected = error["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
        raise InvalidInput(where, f"got {error['input']!r}; {expected}") from None
