"""Which run a folder holds, and the archives of its sweep points."""

import hashlib
import json
import shutil
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path
from typing import Any

import xarray as xr

from nfjax._core.errors import InputError
from nfjax.config.files import Document
from nfjax.config.load import Config, named_files
from nfjax.runs import store
from nfjax.runs.archive import FolderArchive, Ledger

CHECKPOINT, MANIFEST, MANIFEST_FORMAT = "checkpoint", "manifest.json", 1
# These never change a trial.
_EXTENT = ("trials", "target_se", "block", "workers", "device", "check_step")
CLAIM_WAIT_SECONDS = 60
# A job from Python has no config. These tables stand in for its model, and say what it keeps.
PYTHON, KEPT = "python", "kept"


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def _numbers_as_floats(entry: Any) -> Any:
    """So that 1 and 1.0 are the same setting. A 63-bit seed stays whole."""
    if isinstance(entry, dict):
        return {key: _numbers_as_floats(one) for key, one in entry.items()}
    if isinstance(entry, list):
        return list(map(_numbers_as_floats, entry))
    return float(entry) if type(entry) is int and abs(entry) < 2**53 else entry


@dataclass(frozen=True)
class Manifest:
    config: str  # resolved
    files: list[str] | None  # digests of the files that it names, if they are known
    wrt: list[str]
    parts: int | None = None
    format_version: int = MANIFEST_FORMAT

    @classmethod
    def of(cls, config: Config, wrt: Sequence[str] = (), parts: int | None = None) -> "Manifest":
        files = [hashlib.sha256(path.read_bytes()).hexdigest() for path in named_files(config)]
        return cls(config.to_toml(), files, list(wrt), parts)

    @property
    def experiment(self) -> Document:
        """What decides each trial. The order of a sweep's axes counts."""
        document = tomllib.loads(self.config)
        document["run"] = {key: one for key, one in document["run"].items() if key not in _EXTENT}
        document.pop(KEPT, None)
        document["sweep"] = [list(axis) for axis in document.get("sweep", {}).items()]
        return dict(_numbers_as_floats(document))

    @property
    def trials(self) -> Any:
        return tomllib.loads(self.config)["run"]["trials"]

    @property
    def from_python(self) -> bool:
        return PYTHON in self.experiment

    @property
    def attributes(self) -> dict[str, str]:
        """By which results.nc tells its run."""
        return {"identity" if self.from_python else "config": self.config}

    @property
    def key(self) -> str:
        return digest([self.experiment, self.files, self.wrt])

    def reaches(self, old: "Manifest") -> bool:
        counted = all(isinstance(one.trials, int | float) for one in (self, old))
        return bool(self.trials >= old.trials if counted else self.trials == old.trials)

    def repeats(self, old: "Manifest") -> bool:
        """Whether each trial gives all that it gave in the old run."""
        same = self.experiment == old.experiment and old.files in (None, self.files)
        return same and set(old.wrt) <= set(self.wrt) and not self._kept_otherwise(old)

    def _kept_otherwise(self, old: "Manifest") -> list[str]:
        """A Run keeps no more trials than it has, so one that kept all may go on to keep more."""
        now, before = (tomllib.loads(one.config).get(KEPT, {}) for one in (self, old))
        return [
            f"run.{name}"
            for name, count in before.items()
            if min(now.get(name, 0), old.trials) != count or (count and not self.reaches(old))
        ]

    def differences(self, old: "Manifest") -> list[str]:
        """The arguments in which two jobs from Python differ."""
        now, before = (
            {f"run.{name}": value for name, value in one["run"].items()}
            | one[PYTHON]
            | {"values": one["sweep"]}
            for one in (self.experiment, old.experiment)
        )
        if now["values"] != before["values"]:  # then every part's digest differs too
            return ["the swept values"]
        changed = [name for name in now | before if now.get(name) != before.get(name)]
        return changed or (self._kept_otherwise(old) if self.reaches(old) else [])


def read_manifest(folder: Path) -> Manifest | None:
    path = folder / CHECKPOINT / MANIFEST
    if not path.is_file():
        return None
    document = json.loads(path.read_text(encoding="utf-8"))
    if document["format_version"] > MANIFEST_FORMAT:
        raise InputError("--out", f"{path} is from a newer nfjax", "Upgrade nfjax")
    return Manifest(**document)


def _would_lose(folder: Path, new: Manifest) -> bool:
    results = folder / store.RESULTS
    try:
        begun = read_manifest(folder)
        if begun and not new.repeats(begun):
            return True
        # Other derivatives need other batches, and a merge goes by the manifest's trials.
        unsettles = begun and (new.key != begun.key or (begun.parts and not new.reaches(begun)))
        if not results.exists():
            return bool(unsettles)
        with xr.open_dataset(results, engine="h5netcdf") as stored:
            wrt = [str(one) for one in stored["wrt"].values] if "wrt" in stored else []
            finished = Manifest(stored.attrs.get("identity") or stored.attrs["config"], None, wrt)
        if begun and unsettles and not finished.reaches(begun):
            return True
        return not (new.repeats(finished) and new.reaches(finished))
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError):
        return results.exists() or (folder / CHECKPOINT).exists()


def _other_run(folder: Path, new: Manifest) -> str:
    with suppress(OSError, KeyError, ValueError, TypeError):
        if (old := read_manifest(folder)) and old.from_python != new.from_python:
            return "a run of a model written in Python" if old.from_python else "a run of a config"
        if old and new.from_python and (names := new.differences(old)):
            return f"a run that differs in {', '.join(names)}"
    if new.from_python:
        return "a run of more trials, or other results"
    return "a run of a different config, input file or --wrt, or of more trials"


def default_folder(name: str, manifest: Manifest) -> Path:
    """results/NAME, or the first of NAME-2, NAME-3, ... that holds no other experiment."""
    names = (name if number == 1 else f"{name}-{number}" for number in count(1))
    return next(path for one in names if not _would_lose(path := Path("results", one), manifest))


@contextmanager
def claimed(folder: Path, manifest: Manifest, overwrite: bool, part: int | None) -> Iterator[None]:
    """Make sure, before a long run, that its results can be saved and will destroy none.

    Different parts of one run may share the folder, and nothing else may.
    """
    with ExitStack() as held:
        with store.locked(folder, "claim", CLAIM_WAIT_SECONDS):
            held.enter_context(store.locked(folder, f"part-{part}" if part else "run"))
            for other in ["run"] if part else store.lock_names(folder, "part-"):
                with store.locked(folder, other):
                    pass
            if not overwrite and _would_lose(folder, manifest):
                cause = f"{folder} holds {_other_run(folder, manifest)}"
                raise InputError("--out", cause, "Choose another folder, or add --overwrite")
            (checkpoint := folder / CHECKPOINT).mkdir(exist_ok=True)
            store.write_text(checkpoint / MANIFEST, json.dumps(asdict(manifest), indent=1))
            for stale in set(checkpoint.glob("run-*")) - {checkpoint / f"run-{manifest.key}"}:
                shutil.rmtree(stale)
        yield


def archive_of(folder: Path, manifest: Manifest, point: int, ledger: Ledger) -> FolderArchive:
    return FolderArchive(folder / CHECKPOINT / f"run-{manifest.key}" / str(point), ledger)
