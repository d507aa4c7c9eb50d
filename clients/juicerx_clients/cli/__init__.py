"""The `juicerx` command. Each command imports what it needs when it runs, which keeps `--help` quick."""

import signal
import sys
from typing import Annotated

import typer

import juicerx
from juicerx_clients.cli import bench, check, complaints, demo, evaluate, files, load, serve, simulate

_TERMINATED = 128 + signal.SIGTERM  # the exit status that a shell reports for it

app = typer.Typer(
    help="A base-station receiver for grant-free massive machine-type traffic.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"juicerx {juicerx.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """The flags that come before a command."""


for command in (
    demo.demo,
    serve.serve,
    simulate.simulate,
    files.detect,
    check.check,
    files.setup,
    files.export,
    load.load,
    evaluate.evaluate,
    bench.bench,
):
    app.command()(command)


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(_TERMINATED))  # so that what a command started is cleaned up
    try:
        app(prog_name="juicerx")
    except complaints.EXPECTED as error:
        sys.exit(complaints.line_for(error))
