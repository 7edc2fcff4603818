import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import xarray as xr

from nfjax.config import bundled
from nfjax.config.figure_files import load_figure, load_paper
from nfjax.report.drawing.panels import draw_figure
from nfjax.runs.figures.controls import controlled
from nfjax.runs.figures.estimate import estimate
from nfjax.runs.figures.figure_data import run_studies

PAPERS = "items", "multibump", "multilayer", "waves"
OWN_FIGURE = """
figure = "mine"
title = "<script>alert(1)</script> for $5 or $6"
model = "wandering-bump"
set = { "run.trials" = 2000, "run.duration" = 10, "run.theory" = "off", eps = [0.05, 0.1] }

[study.field]
kind = "ensemble"

[study.form]
kind = "closed-form"
form = "multilayer.bumps"
arguments = { theta = "theta", weights = [[0]], eps = "field_eps" }

[[panel]]
xlabel = "time"
ylabel = "variance"
series = [{ x = "field_time", y = "field_variance", error = "field_variance_se" }]

[[check]]
quantity = "variance"
measured = "final(field_variance)"
expected = "10*form_variance_rate"
tolerance = "4*final(field_variance_se)"
each = ["eps"]
"""


def reproduce_own(nfjax_command, tmp_path, text, *flags):
    (tmp_path / "mine.toml").write_text(text)
    return nfjax_command("reproduce", "mine.toml", "--out", "out", *flags)


def test_a_users_figure_gives_pictures_data_checks_and_a_page(nfjax_command, tmp_path):
    status, printed, _ = reproduce_own(nfjax_command, tmp_path, OWN_FIGURE)
    assert status == 0 and "Estimated time" in printed
    checks = json.loads((tmp_path / "out/checks.json").read_text())
    assert [one["quantity"] for one in checks] == ["variance (eps = 0.05)", "variance (eps = 0.1)"]
    assert set(checks[1]) == {"figure", "quantity", "expected", "measured", "tolerance", "ok"}
    assert checks[1]["expected"] == pytest.approx(0.0841787)
    stored = xr.load_dataset(tmp_path / "out/mine.nc", group="field")
    assert stored["variance"][1, -1, 0] == checks[1]["measured"]
    page = (tmp_path / "out/index.html").read_text()
    assert "<script>" not in page and "data:image/png" in page and "2 of 2 checks" in page
    assert (tmp_path / "out/mine.pdf").read_bytes().startswith(b"%PDF")
    assert "1 studies from an earlier run" in reproduce_own(nfjax_command, tmp_path, OWN_FIGURE)[1]
    assert json.loads((tmp_path / "out/checks.json").read_text()) == checks
    changed = OWN_FIGURE.replace("2000", "1000")
    assert reproduce_own(nfjax_command, tmp_path, changed)[0] == 2


@pytest.mark.slow
def test_no_figures_thread_is_the_first_to_import_what_xarray_imports_late(tmp_path):
    # Two threads that import Dask at once can fail, but only by chance, so look for the cause.
    (tmp_path / "mine.toml").write_text(OWN_FIGURE)
    program = """
import sys, threading
from nfjax.cli.app import main

def report(event, arguments):
    if event == "import" and threading.current_thread() is not threading.main_thread():
        print("imported", arguments[0], file=sys.stderr)

sys.addaudithook(report)
main()
"""
    line = [sys.executable, "-c", program, "reproduce", "mine.toml", "--out", "out"]
    errors = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert not re.findall(r"imported ((?:dask|distributed|h5netcdf|h5py)\S*)", errors)


@pytest.mark.parametrize("expected", ["20*form_variance_rate", "0/0"])
def test_a_wrong_or_missing_value_fails_visibly(nfjax_command, tmp_path, expected):
    text = OWN_FIGURE.replace("10*form_variance_rate", expected)
    status, printed, _ = reproduce_own(nfjax_command, tmp_path, text)
    assert status == 1 and "FAILED variance" in printed
    assert not any(one["ok"] for one in json.loads((tmp_path / "out/checks.json").read_text()))
    assert ">FAILED<" in (tmp_path / "out/index.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("xlabel", "xlable", "Did you mean 'xlabel'"),
        ("final(field_variance)", "finl(field_variance)", "Did you mean 'final'"),
        ("final(field_variance)", "final(field_varience)", "Did you mean 'field_variance'"),
        ("multilayer.bumps", "multilayer.bump", "study.form.form"),
        ('"mine"', '"../mine"', "cannot name a file"),
    ],
)
def test_bad_figure_file_exits_2(nfjax_command, tmp_path, old, new, hint):
    status, _, error = reproduce_own(nfjax_command, tmp_path, OWN_FIGURE.replace(old, new))
    assert status == 2 and "mine.toml" in error and hint in error


CONTROLLED = (
    OWN_FIGURE
    + """
[[check]]
quantity = "noise spreads the bump"
holds = "rise(final(field_variance), field_eps) > 4*rise_se(final(field_variance_se), field_eps)"

[[control]]
without = "stronger noise"
set = { "noise.amplitude" = 0.05 }
studies = ["field"]
fails = ["variance", "noise spreads the bump"]
"""
)


def test_a_control_must_make_its_checks_fail(nfjax_command, tmp_path):
    status, printed, _ = reproduce_own(nfjax_command, tmp_path, CONTROLLED, "--controls")
    assert status == 0 and "3 of 3 checks" in printed and printed.count("as it should") == 2
    variance, claim = json.loads((tmp_path / "out/mine.json").read_text())["controls"]
    assert variance["measured"] == pytest.approx(variance["expected"] / 4, rel=0.15)
    assert (claim["measured"], claim["expected"], claim["ok"]) == (0, 1, False)
    assert "Without stronger noise" in (tmp_path / "out/index.html").read_text()
    idle = CONTROLLED.replace('"noise.amplitude" = 0.05', '"run.record_every" = 5')
    status, printed, _ = reproduce_own(nfjax_command, tmp_path, idle, "--controls")
    assert status == 1 and "still passes" in printed
    status, _, error = reproduce_own(nfjax_command, tmp_path, idle.replace('["variance",', '["x",'))
    assert status == 2 and "control.1.fails" in error


def test_a_control_runs_only_what_its_checks_need_and_wins_over_cases():
    (figure,) = load_paper("items", ["10"], "quick")[1]
    table = (version := controlled(figure, figure.table.control[0])).table
    assert list(table.study) == ["field"] and len(table.check) == 3
    assert version.config(table.study["field"]).parameters["left"] == -18
    assert not any("left" in case for case in version.cases(table.study["field"]).values())


def test_medium_settings_apply_only_where_a_figure_has_them(tmp_path):
    path, smaller = tmp_path / "mine.toml", 'kind = "ensemble"\nmedium = { "run.trials" = 50 }'
    path.write_text(OWN_FIGURE)
    assert load_figure(path, "medium").resolved() == load_figure(path, "full").resolved()
    path.write_text(OWN_FIGURE.replace('kind = "ensemble"', smaller))
    sized = (load_figure(path, size) for size in ("full", "medium", "quick"))
    assert [one.config(one.table.study["field"]).run.trials for one in sized] == [2000, 50, 2000]


def test_panels_have_letters_symbols_and_legends_clear_of_the_data(tmp_path):
    panel = """
[[panel]]
xlabel = "time"
ylabel = "variance"
series = [
    { x = "t", y = "t*chi", style = "circles", label = "field" },
    { x = "t", y = "t*chi", label = "theory" },
    { x = "t", y = "2*t", style = "crosses", label = "field", colour = "other" },
    { x = "t", y = "2*t", style = "dashed", label = "theory", colour = "other" },
]
"""
    (tmp_path / "mine.toml").write_text(re.sub(r"(?s)\[\[panel.*?\n\n", 2 * panel, OWN_FIGURE))
    scope = {name: xr.DataArray([0, 0.5], {name: [0, 0.5]}) for name in ("t", "chi")}
    drawing = draw_figure(load_figure(tmp_path / "mine.toml", "full"), scope)
    drawing.draw_without_rendering()
    assert [axes.get_title("left") for axes in drawing.axes] == ["A", "B"]
    for axes in drawing.axes:
        legend, colours = axes.get_legend(), [line.get_color() for line in axes.lines]
        assert [one.get_text() for one in legend.texts][:3] == ["χ = 0", "χ = 0.5", "other"]
        assert 0 <= legend.get_window_extent().y0 < legend.get_window_extent().y1 < axes.bbox.y0
        assert colours[:2] == colours[2:4] and colours[4] == colours[5] not in colours[:2]


@pytest.mark.parametrize(("along", "drawn"), [("trap", 28), ("time", 14)])
def test_markers_are_thinned_along_a_curve_but_no_trap_is_left_out(tmp_path, along, drawn):
    series = 'series = [{ x = "t", y = "0*t", style = "circles" }]'
    (tmp_path / "mine.toml").write_text(re.sub(r"series = .*", series, OWN_FIGURE))
    scope = {"t": xr.DataArray(list(range(28)), dims=along)}
    drawing = draw_figure(load_figure(tmp_path / "mine.toml", "full"), scope)
    assert len(drawing.axes[0].lines[0].get_xdata()) == drawn


@pytest.mark.parametrize("paper", PAPERS)
def test_every_figure_of_a_paper_has_a_control_and_its_caption_in_the_gallery(paper):
    gallery = " ".join((Path(__file__).parents[2] / "docs/gallery.md").read_text("utf-8").split())
    for path in set(bundled.papers()[paper].glob("*.toml")):
        if "figure" in (table := tomllib.loads(path.read_text("utf-8"))):
            assert table["control"] and table["caption"] in gallery.replace("\\|", "|"), path.name


@pytest.mark.parametrize(
    "size", ["full", *(pytest.param(one, marks=pytest.mark.slow) for one in ("medium", "quick"))]
)
@pytest.mark.parametrize("paper", bundled.papers())
def test_every_bundled_figure_loads(paper, size):
    files = {path.stem for path in bundled.papers()[paper].glob("*.toml")} - {"paper"}
    assert {figure.table.figure for figure in load_paper(paper, [], size)[1]} == files


PROBED = """
figure = "probed"
title = "Speeds"
model = "multibump"
set = { N = 100, M = 1, b = 1.5, "disorder.amplitude" = 1e-5, "run.trials" = 8 }
study.fast = { kind = "speeds", parameter = "b", realizations = 3 }
panel = [{ xlabel = "x", ylabel = "v", series = [{ x = "fast_phase", y = "fast_velocity" }] }]
check = [{ quantity = "moving", holds = "fast_trapped == 0" }]
"""


@pytest.mark.slow
def test_probes_move_both_ways_and_report_the_work_that_was_foreseen(tmp_path):
    (path := tmp_path / "probed.toml").write_text(PROBED)
    figure, done = load_figure(path, "full"), []
    forward, backward = run_studies(figure, done.append, tmp_path).studies["fast"]["velocity"]
    assert forward.mean() > 0.01 and forward.values == pytest.approx(-backward.values, rel=0.05)
    assert sum(done) == estimate(figure).trial_steps == 2 * 3 * 8 * 3000


@pytest.mark.slow
def test_figures_can_be_chosen(nfjax_command, tmp_path):
    chosen = load_paper("multilayer", ["4.2", "a"], "quick")[1]
    assert [one.table.figure for one in chosen] == ["4.2A", "4.2B", "4.2C", "A"]
    assert nfjax_command("reproduce", "waves", "--figure", "12")[0] == 2
    assert nfjax_command("reproduce", "waves", "--figure", "9", "--quick", "--out", "out")[0] == 0
    checks = json.loads((tmp_path / "out/checks.json").read_text())
    assert {one["figure"] for one in checks} == {"9"}


@pytest.mark.slow
@pytest.mark.parametrize("paper", bundled.papers())
def test_quick_reproduction_passes_and_its_controls_fail(nfjax_command, paper):
    status, printed, _ = nfjax_command("reproduce", paper, "--quick", "--controls")
    assert status == 0 and ("as it should" in printed) == (paper in PAPERS), printed
