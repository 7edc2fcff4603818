"""What the command line prints: the progress bar and the summary table."""

import math
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from itertools import product

import xarray as xr
from rich import box, progress
from rich.console import Console, RenderableType
from rich.table import Table

from nfjax.studies.results import each_point, swept_names

LOG_INTERVAL_SECONDS = 30


def console(*, stderr: bool = False) -> Console:
    """Users' text is never markup, and a log file gets whole lines."""
    interactive = (sys.stderr if stderr else sys.stdout).isatty()
    width = None if interactive else 200
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


@contextmanager
def progress_bar(total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, and an occasional line in a log."""
    screen = console(stderr=True)
    if not screen.is_terminal:
        yield _ProgressLog(total, screen)
        return
    columns = (
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        "elapsed,",
        progress.TimeRemainingColumn(),
        "left",
    )
    with progress.Progress(*columns, console=screen, transient=True, refresh_per_second=2) as bar:
        task = bar.add_task("", total=total)
        yield lambda work: bar.advance(task, work)


class _ProgressLog:
    def __init__(self, total: int, screen: Console) -> None:
        self.total, self.screen, self.done, self.lock = total, screen, 0, threading.Lock()
        self.started = self.reported = time.monotonic()

    def __call__(self, work: int) -> None:
        with self.lock:
            self.done, now = self.done + work, time.monotonic()
            if self.done and now - self.reported > LOG_INTERVAL_SECONDS:
                left = timedelta(seconds=round((now - self.started) * (self.total / self.done - 1)))
                self.screen.print(f"{self.done / self.total:.0%} done, {left} left")
                self.reported = now


def with_error(value: float, error: float) -> str:
    """To two digits of the error."""
    if not math.isfinite(value):
        return "-"
    if not error > 1e-9 * abs(value):
        return f"{value:.6g}"
    places = 1 - math.floor(math.log10(error))
    if not 0 <= places <= 7:
        return f"{value:.4g} ± {error:.2g}"
    return f"{value:.{places}f} ± {error:.{places}f}"


def plain_table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    return table


def summary(data: xr.Dataset) -> Table:
    """Each track at its last record, with standard errors."""
    swept = swept_names(data)
    table = plain_table(*swept, "track", "time", "mean", "variance", "alive", "dead", "diverged")
    for _, point in each_point(data):
        for track in point["track"].values:
            end = point.sel(track=track).isel(time=-1)
            table.add_row(
                *(f"{float(end[name]):g}" for name in swept),
                str(track),
                f"{float(end['time']):g}",
                *(
                    with_error(float(end[name]), float(end[f"{name}_se"]))
                    for name in ("displacement_mean", "displacement_variance")
                ),
                *(f"{int(end[f'trials_{name}']):,}" for name in ("alive", "dead", "diverged")),
            )
    return table


def comparison(data: xr.Dataset) -> list[RenderableType]:
    """Theory against simulation at the last record, and the theory's notes."""
    if "theory_method" not in data:
        return []
    swept, notes = swept_names(data), defaultdict(list)
    table = plain_table(*swept, "track", "quantity", "theory", "theory - simulation", "in errors")
    points = each_point(data)
    for label, point in points:
        notes[point["theory_note"].item()].append(label)
        for track, quantity in product(point["track"].values, ("mean", "variance")):
            end = point.sel(track=track).isel(time=-1)
            simulated, error, theory, theory_error = (
                float(end[f"{prefix}displacement_{quantity}{suffix}"])
                for prefix, suffix in product(("", "theory_"), ("", "_se"))
            )
            if math.isnan(gap := theory - simulated):
                continue
            error = math.hypot(error, theory_error)
            # A percentage of a value that is zero within its error would mean nothing.
            relative = (
                f"{gap / abs(simulated):+.2%}" if abs(simulated) > 4 * error else f"{gap:+.2g}"
            )
            table.add_row(
                *(f"{float(end[name]):g}" for name in swept),
                str(track),
                quantity,
                with_error(theory if abs(theory) > 1e-10 else 0, theory_error),
                relative,
                f"{gap / error:+.1f} SE" if error > 0 else "-",
            )
    remarks = [
        note if len(labels) == len(points) else f"At {'; '.join(labels)}: {note}"
        for note, labels in notes.items()
        if note
    ]
    shown: list[RenderableType] = [table, ""] if table.row_count else []
    return [*shown, *remarks]
