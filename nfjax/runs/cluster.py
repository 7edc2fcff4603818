"""Batches on the workers of a Dask cluster. They share no disk with this machine."""

import pickle
import platform
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, NamedTuple

from nfjax._core.errors import InputError
from nfjax._core.notes import Tell
from nfjax.engine.ensemble.batches import Batch
from nfjax.engine.ensemble.blocks import Demand, Layout, find_devices, lay_out
from nfjax.engine.ensemble.executors import Pending, Submit
from nfjax.engine.ensemble.runner import Runner, Supervision, Work
from nfjax.engine.settings import Run
from nfjax.release import SOURCE

if TYPE_CHECKING:
    from distributed import Client, Future

CONNECT_SECONDS, PATIENCE_SECONDS = 10, 3
# In the seconds of `Method.cost`. The speed of a GPU over those is a guess, and only sizes blocks.
BLOCK_SECONDS, ASSUMED_GPU_SPEED = 100, 30
# On a worker: the runner of the ensemble at hand, compiled once.
_runners: dict[str, Runner] = {}
_runners_lock = threading.Lock()


def _compute(name: str, packed: bytes, first: int, trials: int) -> Batch:
    import cloudpickle

    with _runners_lock:
        if name not in _runners:
            work = cloudpickle.loads(packed)
            _runners.clear()
            _runners[name] = work.runner(find_devices(work.run.device)[0])
        runner = _runners[name]
    return runner(first, trials)


def _same_release_only() -> Callable[..., object]:
    """A task that calls a function of this module, or names the worker's release if it is another.

    It travels as its own code, so a worker of any release can run it.
    """
    expected, module = SOURCE, __name__

    def call(name: str, *arguments: object) -> object:
        from importlib import import_module

        try:
            found = import_module("nfjax.release").SOURCE
        except ImportError:
            found = "an earlier nfjax, or none"
        return getattr(import_module(module), name)(*arguments) if found == expected else found

    return call


class _Answer(NamedTuple):
    future: "Future"
    executor: "ClusterExecutor"

    def done(self) -> bool:
        return bool(self.future.status == "finished")

    def result(self) -> Any:
        while not self.future.done():
            self.executor.wait(partial(self.future.exception, timeout=PATIENCE_SECONDS))
        if isinstance(found := self.future.result(), str):
            raise InputError(
                "--scheduler",
                f"a worker has {found}, and this is {SOURCE}, so their trials may differ",
                "Install the same release on every machine, and start the workers afresh",
            )
        return found


def _lay_out(packed: bytes) -> Layout:
    """A worker can save nothing, so its blocks are short instead."""
    run, demand, threads = pickle.loads(packed)
    speed = 1 if find_devices(run.device)[0].platform == "cpu" else ASSUMED_GPU_SPEED
    return lay_out(
        run, demand, threads, longest=max(int(BLOCK_SECONDS * speed / (demand.seconds or 1e-9)), 1)
    )


class ClusterExecutor:
    """`device` is the kind that the workers must have. This machine need not have it."""

    def __init__(self, client: "Client", device: str, tell: Tell) -> None:
        self.client, self.device, self.tell, self.idle = client, device, tell, False

    def wait(self, briefly: Callable[[], object]) -> None:
        """Says so once, each time that the cluster is found to have no workers."""
        with suppress(TimeoutError):
            briefly()
            return
        if (idle := not self.client.nthreads()) and not self.idle:
            address = self.client.scheduler.address
            self.tell(
                f"The cluster has no workers, so this waits. Start one with: dask worker {address}"
            )
        self.idle = idle

    def lay_out(self, run: Run, demand: Demand) -> Layout:
        import cloudpickle

        while not (threads := sum(self.client.nthreads().values())):
            self.wait(partial(self.client.wait_for_workers, 1, PATIENCE_SECONDS))
        # As bytes, because Dask takes apart the tuples and dataclasses that it is handed.
        packed = cloudpickle.dumps((replace(run, device=self.device), demand, threads))
        found = _Answer(
            self.client.submit(_same_release_only(), "_lay_out", packed, pure=False), self
        ).result()
        return Layout(*found)._replace(workers=threads)

    @contextmanager
    def session(self, work: Work, layout: Layout, supervision: Supervision) -> Iterator[Submit]:
        import cloudpickle

        progress = supervision.progress
        name, unfinished = f"nfjax-{uuid.uuid4().hex}", set[object]()
        packed = cloudpickle.dumps(work._replace(run=replace(work.run, device=self.device)))
        # A task and not scattered data, so that it is made again if its worker dies.
        payload = self.client.submit(bytes, packed, key=name)

        def submit(first: int, trials: int) -> Pending:
            future = self.client.submit(
                _same_release_only(),
                "_compute",
                name + "-work",
                payload,
                first,
                trials,
                key=(name, first),
                priority=-first,
            )
            unfinished.add(future)

            def finish(done: "Future") -> None:
                unfinished.discard(done)
                if progress and done.status == "finished":
                    progress(trials * work.run.steps)

            future.add_done_callback(finish)
            return _Answer(future, self)

        try:
            yield submit
        finally:
            if self.client.status == "running":
                self.client.cancel(list(unfinished))


def _dask_release(python: str, distributed: str) -> str:
    """Name what the machines must share: tasks travel as Python's bytecode, in Dask's protocol."""
    return f"Dask {distributed} on Python {'.'.join(python.split('.')[:2])}"


def _client(address: str, tell: Tell) -> "Client":
    """Connect to the scheduler, and refuse it unless it has this machine's Dask and Python."""
    from distributed import Client

    own = _dask_release(platform.python_version(), version("distributed"))
    cure = f"Start the scheduler and its workers with {own}, as here"
    try:
        # Dask warns of every package that differs, which would bury an error's one line.
        with warnings.catch_warnings(record=True) as complaints:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            "--scheduler",
            f"no scheduler answers at {address} ({str(error).splitlines()[0]})",
            "Give the address that `dask scheduler` printed, such as tcp://host:8786",
        ) from None
    except Exception as error:  # Another release may fail at any point of the greeting.
        detail = f"{type(error).__name__}: {error}".splitlines()[0]
        cause = f"the scheduler at {address} seems to have another version of Dask ({detail})"
        raise InputError("--scheduler", cause, cure) from None
    packages = client.sync(client.scheduler.versions)["packages"]
    theirs = _dask_release(packages["python"], packages["distributed"])
    if theirs != own:
        client.close()
        cause = f"the scheduler at {address} has another version, {theirs}"
        raise InputError("--scheduler", cause, cure)
    for complaint in complaints:
        tell(str(complaint.message))
    return client


@contextmanager
def connected(address: str, device: str, tell: Tell) -> Iterator[ClusterExecutor]:
    try:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError
    except ImportError:
        raise InputError("--scheduler", "Dask is not installed", 'Install "nfjax[dask]"') from None
    client = _client(address, tell)
    try:
        yield ClusterExecutor(client, device, tell)
    except KilledWorker:
        raise OSError(
            "a block has killed several workers, which may lack memory; lower run.block"
        ) from None
    except (CancelledError, ClosedClientError, OSError, RuntimeError, AttributeError) as error:
        if client.status == "running" and not isinstance(error, CancelledError):
            raise
        raise OSError(f"the scheduler at {address} was lost") from None
    finally:
        client.close()
