"""What `nfjax fit` does: its progress, its table and its files."""

import json
import math
import time
from pathlib import Path

from rich.table import Table

from nfjax._core.errors import InputError
from nfjax.config.load import Config
from nfjax.report.console import console, plain_table
from nfjax.report.drawing.fit_figures import fit_sheet
from nfjax.report.drawing.style import write
from nfjax.runs import store
from nfjax.runs.fit import fit_quietly
from nfjax.runs.fitting.result import Fit
from nfjax.studies.dataset import FORMAT_VERSION, versions
from nfjax.studies.job import describe

RECORD, FITTED, PICTURE = "fit.json", "fitted.toml", "fit.png"


def fit_and_report(config: Config, folder: Path, *, overwrite: bool) -> None:
    with store.locked(folder):
        _fit_in(config, folder, overwrite)


def _fit_in(config: Config, folder: Path, overwrite: bool) -> None:
    started, screen = time.monotonic(), console()
    if not overwrite and _holds_another(folder, config):
        raise InputError(
            "--out", f"{folder} holds another fit", "Choose another folder, or add --overwrite"
        )
    screen.print(config.title or config._source, style="bold")
    found = fit_quietly(
        config,
        report=lambda step, loss, at: screen.print(
            f"step {step}: loss {loss:.6g} at {describe(at)}"
        ),
    )
    names = [f"fitted-{k + 1}.toml" for k in range(len(found.groups))] or [FITTED]
    for name, one in zip(names, found.groups or [found], strict=True):
        store.write_text(folder / name, one.config.to_toml())
    record = {"format_version": FORMAT_VERSION, "versions": versions()} | _record(found)
    store.write_text(folder / RECORD, json.dumps(record | {"config": config.to_toml()}, indent=1))
    screen.print("", _groups_table(found) if found.groups else _table(found, config), "", sep="\n")
    if found.log_likelihood is None:
        screen.print(f"Loss: {found.losses[0]:.6g} at the start, and {found.loss:.6g} at the fit.")
    else:
        screen.print(
            f"Log-likelihood {found.log_likelihood:.1f}, AIC {found.aic:.1f} and BIC "
            f"{found.bic:.1f}, from {found.trials:,} trials."
        )
    if found.fresh_losses:
        screen.print(
            "On fresh noise, the loss goes from {:.6g} to {:.6g}.".format(*found.fresh_losses)
        )
    for line in _usage_lines(found):
        screen.print(line)
    for note in found.notes:
        screen.print(f"Note: {note}")
    write(fit_sheet(found).figure(), folder / PICTURE)
    screen.print(
        f"{time.monotonic() - started:.0f} s. Wrote {folder}: {', '.join(names)}, {RECORD}, "
        f"{PICTURE}"
    )


def _usage_lines(fit: Fit) -> list[str]:
    """Return sentences on the columns that were used, and on what became of every row."""
    if fit.columns is None or fit.rows is None:
        return []
    roles = []
    for role, headings in fit.columns.items():
        listed = headings if isinstance(headings, str) else f"[{', '.join(headings)}]"
        roles.append(role if listed == role else f"{role} = {listed}")
    fates = [f"{fit.rows['used']:,} used"]
    for reason, rows in fit.rows["skipped"].items():
        fates.append(f"{len(rows):,} skipped with {reason}")
    for kind, rows in fit.rows["not_data"].items():
        fates.append(f"{len(rows):,} {kind} {'row' if len(rows) == 1 else 'rows'}")
    return [
        f"Columns used: {', '.join(roles)}.",
        f"Rows: {fit.rows['total']:,} in all; {'; '.join(fates)}.",
    ]


def _table(found: Fit, config: Config) -> Table:
    table = plain_table("parameter", "start", "fitted")
    for name in found.parameters:
        table.add_row(name, f"{config.parameters[name]:.6g}", found._estimate(name))
    return table


def _groups_table(found: Fit) -> Table:
    table = plain_table(
        *found.groups[0].at, "trials", *found.groups[0].parameters, "log-likelihood"
    )
    for one in found.groups:
        table.add_row(
            *map(str, one.at.values()),
            f"{one.trials:,}",
            *(one._estimate(name) for name in one.parameters),
            f"{one.log_likelihood:.1f}",
        )
    return table


def _holds_another(folder: Path, config: Config) -> bool:
    try:
        stored = json.loads((folder / RECORD).read_text(encoding="utf-8"))["config"]
    except FileNotFoundError:
        return (folder / FITTED).exists()
    except (OSError, ValueError, KeyError, TypeError):
        return (folder / RECORD).exists()
    return bool(stored != config.to_toml())


def _record(found: Fit) -> dict[str, object]:
    """JSON has no infinity, so an error that the data leaves open is null."""
    optional = ("log_likelihood", "aic", "bic", "trials", "skipped", "columns", "rows")
    scores = {name: getattr(found, name) for name in optional}
    groups = [{"at": one.at} | _record(one) for one in found.groups]
    return {
        **{name: one for name, one in scores.items() if one is not None},
        **({"groups": groups} if groups else {}),
        "parameters": found.parameters,
        "errors": {k: one if math.isfinite(one) else None for k, one in found.errors.items()},
        "loss": found.loss,
        "fresh_losses": found.fresh_losses
        and [one if math.isfinite(one) else None for one in found.fresh_losses],
        "converged": found.converged,
        "notes": found.notes,
        "losses": found.losses.tolist(),
        "history": {name: one.tolist() for name, one in found.history.items()},
    }
