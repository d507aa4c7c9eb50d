"""The flags that bring a user's own channels and pilots."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from juicerx import InvalidInput
from juicerx_clients import terminal
from juicerx_clients.cli import flags

if TYPE_CHECKING:
    from juicerx_clients.simulator.own import Own

Channels = Annotated[Path | None, Option(help="Replay this file's UEs x snapshots x antennas, or Sionna's channels.")]
ChannelAxes = Annotated[str | None, Option(help="What each axis of --channels counts, as in antennas,snapshots,ues.")]
Pilots = Annotated[Path | None, Option(help="Use this file's pilot length x UEs, in place of random pilots.")]


def read_own(context: Context, channels: Path | None, axes: str | None, pilots: Path | None) -> "Own":
    """Without `pilots`, those beside the channels are used. A size that was typed must be the one that they have."""
    from juicerx_clients.recordings.channels import read_channels, read_pilots
    from juicerx_clients.simulator.own import Own

    if axes is not None and not channels:
        raise InvalidInput("--channel-axes", "got it alone; expected --channels beside it")
    typed = {name: context.params[name] for name in flags.typed(context)}
    order = None if axes is None else _axes(axes)
    source = pilots or channels
    symbols = read_pilots(source, beside_channels=not pilots, note=terminal.note) if source else None
    known = typed if symbols is None else Own.of(pilots=symbols).sizes | typed
    own = Own.of(read_channels(channels, order, known, terminal.note) if channels else None, symbols)
    for name, size in own.sizes.items():
        if typed.get(name, size) != size:
            got = f"{typed[name]}, but your own channels or pilots set it to {size}"
            raise InvalidInput(flags.named(name), f"got {got}; expected no such flag")
    return own


def _axes(text: str) -> list[str]:
    from juicerx.seam.inputs import checks
    from juicerx_clients.simulator.layouts import AXES

    axes = [checks.choice("--channel-axes", name, AXES) for name in text.replace(",", " ").split()]
    if missing := [name for name in AXES if name not in axes]:
        raise InvalidInput("--channel-axes", f"got no {missing[0]}; expected each of {', '.join(AXES)} at least once")
    return axes
