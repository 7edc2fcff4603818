"""Showing how far long work has come: on a terminal, in a notebook, or in a log."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import timedelta
from html import escape

from rich import progress as bars
from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from nfjax._core.errors import InputError

# Unless it is asked for, a bar appears only once the work has taken this long.
LONG_SECONDS = 3.0
REFRESH_SECONDS = 0.5
LOG_SECONDS = 30.0


class Meter:
    """Call it, from any thread, with the work just done. Without a `total` it shows `remark`."""

    def __init__(self, total: float | None) -> None:
        self._tasks, self.remark = bars.Progress(disable=True), "starting"
        self._tasks.add_task("", total=total)
        (self._task,) = self._tasks.tasks

    def __call__(self, work: float) -> None:
        self._tasks.advance(self._task.id, work)

    @property
    def share(self) -> float | None:
        return None if self._task.total is None else self._task.percentage / 100

    def __str__(self) -> str:
        done = self.remark if self.share is None else f"{self.share:.0%} done"
        # The first percent is mostly set-up, and says nothing about the rest.
        left = self._task.time_remaining if (self.share or 0) >= 0.01 else None
        times = {"elapsed": self._task.elapsed, "left": left}
        spans = (f"{timedelta(seconds=round(one))} {name}" for name, one in times.items() if one)
        return ", ".join(filter(None, (done, *spans)))


# Entering it puts up a display, whose value redraws it. Leaving it takes the display down.
Display = Callable[[Meter], AbstractContextManager[Callable[[], None]]]


@contextmanager
def _on_terminal(meter: Meter) -> Iterator[Callable[[], None]]:
    def line() -> Table:
        row, share = Table.grid(padding=(0, 1)), meter.share
        bar = ProgressBar(None if share is None else 1, share or 0, width=30)
        row.add_row(bar, Text(str(meter), no_wrap=True))
        return row

    with Live(
        console=Console(stderr=True),
        get_renderable=line,
        auto_refresh=False,
        transient=True,
        # What is printed meanwhile goes above the bar, unless it is meant for a pipe.
        redirect_stdout=_is_terminal(sys.stdout),
    ) as live:
        yield live.refresh


@contextmanager
def _in_notebook(meter: Meter) -> Iterator[Callable[[], None]]:
    def content() -> dict[str, str]:
        value = "" if meter.share is None else f' value="{meter.share:.3f}"'
        html = f"<progress{value}></progress> {escape(str(meter))}"
        return {"text/plain": str(meter), "text/html": html}

    output = sys.modules["IPython.display"].display(content(), raw=True, display_id=True)
    try:
        yield lambda: output.update(content(), raw=True)
    finally:
        output.update({"text/plain": "", "text/html": ""}, raw=True)


@contextmanager
def _in_log(meter: Meter) -> Iterator[Callable[[], None]]:
    said = set[tuple[float | None, str]]()

    def write() -> None:
        if (news := (meter.share, meter.remark)) not in said:
            said.add(news)
            print(meter, file=sys.stderr, flush=True)

    yield write
    write()


def _is_terminal(stream: object) -> bool:
    return bool(getattr(stream, "isatty", bool)())


def live_display() -> Display | None:
    """The one that can be redrawn here, if any can."""
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _in_notebook
    return _on_terminal if _is_terminal(sys.stderr) and os.getenv("TERM") != "dumb" else None


@contextmanager
def metered(total: float | None, after: float) -> Iterator[Meter]:
    """A meter that is shown from `after` seconds on, also while the caller waits for a compiler."""
    meter, over, live = Meter(total), threading.Event(), live_display()

    def show() -> None:
        if after and over.wait(after):
            return
        with (live or _in_log)(meter) as redraw:
            redraw()
            while not over.wait(REFRESH_SECONDS if live else LOG_SECONDS):
                redraw()

    (thread := threading.Thread(target=show, name="nfjax progress", daemon=True)).start()
    try:
        yield meter
    finally:
        over.set()
        thread.join()


@contextmanager
def shown(total: float | None, progress: bool | None) -> Iterator[Meter]:
    """As the `progress` argument of a public function asks."""
    if progress not in (None, True, False):
        raise InputError("progress", f"it is {progress!r}", "Give True, False or None")
    if progress or (progress is None and live_display()):
        with metered(total, 0 if progress else LONG_SECONDS) as meter:
            yield meter
    else:
        yield Meter(total)
