"""Batches on the workers of a Dask cluster. They share no disk with this machine."""

import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from nfjax.engine.batches import Batch
from nfjax.engine.blocks import Layout, find_devices, lay_out
from nfjax.engine.executors import Submit
from nfjax.engine.runner import Progress, Runner, Work
from nfjax.engine.settings import Run
from nfjax.errors import InputError

CONNECT_SECONDS = 10

# On a worker: the runner of the ensemble at hand, compiled once.
_runners: dict[str, Runner] = {}
_runners_lock = threading.Lock()


def _compute(name: str, packed: bytes, first: int, trials: int) -> Batch:
    import cloudpickle

    with _runners_lock:
        if name not in _runners:
            work = cloudpickle.loads(packed)
            _runners.clear()
            _runners[name] = Runner(work, find_devices(work.run.device)[0])
        runner = _runners[name]
    return runner(first, trials)


class ClusterExecutor:
    """`device` is the kind that the workers must have. This machine need not have it."""

    def __init__(self, client: Any, device: str) -> None:
        self.client, self.device = client, device

    def lay_out(self, run: Run, values_per_trial: int, most_at_once: int | None) -> Layout:
        self.client.wait_for_workers(1)
        threads = sum(self.client.nthreads().values())
        arguments = replace(run, device=self.device), values_per_trial, most_at_once, threads
        # In a closure, because Dask takes apart the tuples and dataclasses that it is handed.
        found = self.client.submit(lambda: lay_out(*arguments), pure=False).result()
        return Layout(*found)._replace(workers=threads)

    @contextmanager
    def session(self, work: Work, layout: Layout, progress: Progress | None) -> Iterator[Submit]:
        import cloudpickle

        name, unfinished = f"nfjax-{uuid.uuid4().hex}", set[Any]()
        packed = cloudpickle.dumps(work._replace(run=replace(work.run, device=self.device)))
        # A task and not scattered data, so that it is made again if its worker dies.
        payload = self.client.submit(bytes, packed, key=name)

        def submit(first: int, trials: int) -> Any:
            future = self.client.submit(
                _compute, name + "-work", payload, first, trials, key=(name, first), priority=-first
            )
            unfinished.add(future)

            def finish(done: Any) -> None:
                unfinished.discard(done)
                if progress and done.status == "finished":
                    progress(trials * work.run.steps)

            future.add_done_callback(finish)
            return future

        try:
            yield submit
        finally:
            self.client.cancel(list(unfinished))


@contextmanager
def connected(address: str, device: str) -> Iterator[ClusterExecutor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler", "Dask is not installed", 'Install "nfjax[dask]"') from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            "--scheduler",
            f"no scheduler answers at {address} ({str(error).splitlines()[0]})",
            "Give the address that `dask scheduler` printed, such as tcp://host:8786",
        ) from None
    try:
        yield ClusterExecutor(client, device)
    finally:
        client.close()
