"""What several commands share."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

import nfjax
from nfjax._core.stopping import interrupted_by_signals
from nfjax.config.overrides import parse_assignment

if TYPE_CHECKING:
    from nfjax.config.load import Config

Source = Annotated[
    str, typer.Argument(metavar="CONFIG_OR_NAME", help="A TOML file, or a name from `nfjax list`.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a parameter (theta=0.4) or a key (run.trials=1000), or sweep a parameter "
        "(theta=[0.4,0.5]). May be repeated.",
    ),
]
Device = Annotated[
    str | None, typer.Option(metavar="cpu|gpu", help="Fail unless it can run there.")
]
Parameters = Annotated[
    list[str] | None,
    typer.Option("--wrt", metavar="NAME", help="Differentiate by a parameter. May be repeated."),
]


def load(source: str, assignments: list[str] | None, device: str | None = None) -> "Config":
    overrides = dict(map(parse_assignment, assignments or []))
    if (device or overrides.get("run.device")) == "cpu":
        without_gpus()
    return nfjax.load_config(source, overrides | ({"run.device": device} if device else {}))


def without_gpus() -> None:
    """For a command that computes nothing on one, and so should not occupy any."""
    import jax

    jax.config.update("jax_platforms", "cpu")


@contextmanager
def resumable() -> Iterator[None]:
    """A scheduler's signal stops the work as Ctrl-C does, so that it is saved."""
    try:
        with interrupted_by_signals():
            yield
    except (KeyboardInterrupt, OSError) as stop:
        cause = "Interrupted" if isinstance(stop, KeyboardInterrupt) else f"Error: {stop}"
        print(f"{cause}. Finished trials are saved, and the same command resumes.", file=sys.stderr)
        raise typer.Exit(1) from None
