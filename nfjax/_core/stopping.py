"""Stopping work early, in whichever thread it runs, so that what is done can be saved.

Python interrupts only its main thread. Any other has to look for a request to stop, which it does
before each call of compiled code.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self, TypeVar

# Schedulers send these ahead of a time limit. Windows lacks the second.
STOP_SIGNALS = ("SIGTERM", "SIGUSR1")

Result = TypeVar("Result")


class _ThreadState(threading.local):
    stop: "Stop | None" = None


_this_thread = _ThreadState()


class Stop(threading.Event):
    """A request to stop. It also counts as set once the thread that made it is asked to stop."""

    def __init__(self) -> None:
        super().__init__()
        self._outer = _this_thread.stop

    def is_set(self) -> bool:
        return super().is_set() or (self._outer is not None and self._outer.is_set())


def check_stop() -> None:
    """Raise InterruptedError if this thread has been asked to stop."""
    if _this_thread.stop is not None and _this_thread.stop.is_set():
        raise InterruptedError


def _obey(stop: Stop | None) -> None:
    _this_thread.stop = stop


class StoppablePool:
    """Threads for the length of a `with` block. If an exception ends it, they are asked to stop."""

    def __init__(self, workers: int) -> None:
        self._stop = Stop()
        self._pool = ThreadPoolExecutor(workers, initializer=_obey, initargs=(self._stop,))
        self._futures: list[Future[Any]] = []

    def submit(self, function: Callable[..., Result], *arguments: object) -> Future[Result]:
        future = self._pool.submit(function, *arguments)
        self._futures.append(future)
        return future

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        try:
            if error_type is None:
                wait(self._futures)  # An interruption may come during this wait too.
        finally:
            self._stop.set()
            self._pool.shutdown(cancel_futures=True)


@contextmanager
def interrupted_by_signals() -> Iterator[None]:
    """Make a scheduler's signals raise KeyboardInterrupt in the block, as Ctrl-C does.

    A signal that the program handles or ignores itself is left alone. So are all signals outside
    the main thread, where Python lets no handler be set.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [getattr(signal, name) for name in STOP_SIGNALS if hasattr(signal, name)]
    unhandled = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    outer_stop = _this_thread.stop
    stop = Stop()

    def interrupt(number: int, _: FrameType | None) -> None:
        if not stop.is_set():  # A further signal must not cut the saving short.
            stop.set()
            raise KeyboardInterrupt(signal.Signals(number).name)

    try:
        _obey(stop)
        for number in unhandled:
            signal.signal(number, interrupt)
        yield
        check_stop()
    except InterruptedError:
        # Python drops an exception that is raised while it collects garbage, but the request stays.
        if stop.is_set():
            raise KeyboardInterrupt from None
        raise
    finally:
        _obey(outer_stop)
        for number in unhandled:
            if signal.getsignal(number) is interrupt:
                signal.signal(number, signal.SIG_DFL)
