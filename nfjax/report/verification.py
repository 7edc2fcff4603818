"""What `nfjax converge` and `nfjax check` do."""

import time

import xarray as xr
from rich.table import Table

from nfjax._core.errors import located
from nfjax._core.printing import with_error
from nfjax.config.load import Config, experiment_at, sweep_axes
from nfjax.engine.ensemble.blocks import find_devices
from nfjax.report.console import console, plain_table, progress_bar
from nfjax.runs import pinned
from nfjax.studies.dataset import versions
from nfjax.studies.job import describe, sweep_points
from nfjax.studies.steps.convergence import EXTRAPOLATED, convergence, refinements

# A change stands out if it is above this many of its own standard errors, and above the one of
# the run as given.
NOTABLE = 3


def show_convergence(config: Config) -> None:
    """Print a convergence study for each point of the config's sweep."""
    screen = console()
    screen.print(config.title or config._source, style="bold")
    for values in sweep_points(sweep_axes(config)):
        with located(file=config._source):
            names, job = refinements(experiment_at(config, values))
        with progress_bar(job.trial_steps) as progress:
            data = convergence(names, job, progress)
        screen.print(describe(values), _convergence_table(data), "", _verdict(data), sep="\n")


def _convergence_table(data: xr.Dataset) -> Table:
    table = plain_table("track", "quantity", "variant", "value", "change", "alive")
    for key in data.attrs["compared"]:
        by_track = "track" in data[key].dims
        for track in data["track"].values if by_track else data["track"].values[-1:]:
            for number, variant in enumerate(data["variant"].values):
                row = data.sel(track=track, variant=variant)
                change = with_error(float(row[f"{key}_change"]), float(row[f"{key}_change_se"]))
                table.add_row(
                    str(track) if by_track else "",
                    key.removeprefix("displacement_"),
                    str(variant),
                    with_error(float(row[key]), float(row[f"{key}_se"])),
                    change if number else "",
                    f"{int(row['trials_alive']):,}",
                )
    return table


def _verdict(data: xr.Dataset) -> str:
    refined = data.drop_sel(variant=EXTRAPOLATED)
    if not any((refined[f"{key}_se"] > 0).any() for key in data.attrs["compared"]):
        return "There is no standard error to compare with, so judge the changes themselves."
    culprits = set()
    for key in data.attrs["compared"]:
        change = abs(refined[f"{key}_change"])
        sampling = refined[f"{key}_se"].isel(variant=0, drop=True)
        stands_out = (change > NOTABLE * refined[f"{key}_change_se"]) & (change > sampling)
        stands_out &= sampling > 0
        by_variant = stands_out.any([dim for dim in stands_out.dims if dim != "variant"])
        culprits.update(refined["variant"].values[by_variant.values].tolist())
    if "dt/2" in culprits:
        culprits.discard("dt/4")
    if not culprits:
        return "No change is clearly above the run's standard error. More trials would lower that."
    listed = " and ".join(sorted(culprits))
    return f"Not converged: {listed} changed the result by more than its standard error."


def check_device(device: str) -> bool:
    """Whether the pinned cases come out right here."""
    started, screen, passed = time.monotonic(), console(), True
    screen.print(f"{versions()}, on {find_devices(device)[0].device_kind}")
    for name, case in pinned.cases().items():
        gap, result = pinned.worst_gap(case, device)
        share = gap * case.get("tolerance", pinned.TOLERANCE)
        screen.print(f"{'ok    ' if gap <= 1 else 'FAILED'} {name}: {result} is off by {share:.0e}")
        passed &= bool(gap <= 1)
    verdict = "All cases agree" if passed else "Some cases FAILED"
    screen.print(f"{verdict}, in {time.monotonic() - started:.0f} s.")
    return passed
