"""Running a config."""

import xarray as xr

from nfjax.config.load import Config, job_of
from nfjax.engine.ensemble import Progress
from nfjax.errors import located
from nfjax.studies.job import Job
from nfjax.studies.simulate import run_job, warn_of_losses


def run_config(config: Config) -> xr.Dataset:
    """Run a loaded config, with its sweep, and return what `nfjax run` stores."""
    return warn_of_losses(execute(config, job_of(config)))


def execute(config: Config, job: Job, progress: Progress | None = None) -> xr.Dataset:
    with located(file=config._source):
        return run_job(job, progress).assign_attrs(title=config.title, config=config.to_toml())
