"""Files as people save them, limits, and warnings of a coarse grid or step."""

import pytest

import nfjax as nf
from nfjax.config import bundled
from nfjax.config.load import job_of
from nfjax.config.tables.reading import read_columns
from nfjax.studies.cautions.resolution import coarseness

CONFIG = bundled.experiments()["wandering-bump"].read_text().replace("A bump", "Caf\xe9: a bump")
TABLE = "Time (s),Value\n0,1.5\n2.25,-1250.5\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_config_in_any_encoding_with_crlf_and_other_case(tmp_path, encoding):
    (tmp_path / "clean.toml").write_text(CONFIG, encoding="utf-8")
    changed = CONFIG.replace("[run]", "[RUN]").replace('kind = "ring"', 'Kind = "Ring"')
    changed = changed.replace('"heaviside", threshold', '"Heaviside", Threshold')
    (tmp_path / "saved.toml").write_bytes(changed.replace("\n", "\r\n\r\n").encode(encoding))
    clean, saved = (
        nf.load_config(tmp_path / name).to_toml() for name in ("clean.toml", "saved.toml")
    )
    assert changed != CONFIG and saved == clean


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "Session 2, left eye\n\n" + TABLE.upper().replace("\n", "\r\n\r\n"),
        "sep=;\n" + TABLE.replace(",", ";").replace(".", ","),
        "Time (s);Value\n0;1,5\n2,25;-1.250,5\n;\n",
        'Time (s),Value\n"0","1.5"\n2.25,"\u22121,250.5"\n',
        ",,\n,Time (s),Value\n,0,1.5\n,2.25,-1250.5\n",
        "time\tvalue\n0\t1.5\n2.25\t-1 250.5\n",
    ],
)
def test_table_dialects_give_the_clean_numbers(tmp_path, text):
    (tmp_path / "table.csv").write_bytes(text.encode("utf-16"))
    names, values = read_numbers(tmp_path / "table.csv")
    assert names == ("time", "value") and values.tolist() == [[0, 1.5], [2.25, -1250.5]]


def test_a_spreadsheets_error_is_no_comment_and_unwanted_columns_may_be_text(tmp_path):
    (tmp_path / "table.csv").write_text("# note\nWho,Time,Value\n(-),(s),(m)\nann,1,2\nbo,3,4")
    names, values = read_numbers(tmp_path / "table.csv", wanted=["time", "value"])
    assert names == ("time", "value") and values.tolist() == [[1, 2], [3, 4]]
    (tmp_path / "table.csv").write_text("time,value\n#DIV/0!,2\n3,4")
    with pytest.raises(nf.InputError, match="row 2, column 1"):
        read_numbers(tmp_path / "table.csv")


@pytest.mark.parametrize("text", ["500\t0.25\n1,000\t0.5", "500;0,25\n1.000;0,5"])
def test_a_mark_that_may_mean_thousands_is_refused(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(nf.InputError, match=r"row 2.*decimals or thousands"):
        read_numbers(tmp_path / "table.csv")


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"domain.points": 1e9}, "domain.points"),
        ({"domain.points": 4e6, "connection.1.images": 100}, "GB to set up"),
        ({"theta": "9^9^9^9"}, "overflow"),
        ({"theta": "(" * 5000 + "1" + ")" * 5000}, "10000 characters"),
        ({"theta": "-" * 300 + "1"}, "nests"),
        ({"theta": list(range(101)), "eps": list(range(100))}, "10,100 points"),
        (
            {"eps": list(range(1, 50)), "run.duration": 5e4, "run.record_every": 0.01},
            "sweep points is",
        ),
    ],
)
def test_what_is_past_a_limit_is_refused_before_any_work(changes, complaint, monkeypatch):
    monkeypatch.setattr("nfjax.studies.job.survey", None)
    with pytest.raises(nf.InputError, match=complaint):
        job_of(nf.load_config("wandering-bump", changes))


def test_a_coarse_grid_or_step_is_noticed():
    def noticed(changes):
        return set(coarseness(job_of(nf.load_config("one-item", changes)).points[0]))

    assert noticed({}) == set()
    assert noticed({"domain.points": 360, "run.dt": 0.5}) == {
        "dt",
        "the kernel of connection 1",
        "a",
        "amplitude.a",
    }


@pytest.mark.slow
def test_convergence_study_finds_a_step_that_is_too_long(nfjax_command):
    # A driven bump's Euler steps are chords of its circle, so it lags by an amount set by dt.
    sets = "drive.velocity=0.5", "run.dt=0.5", "run.duration=10", "run.trials=2000"
    status, printed, _ = nfjax_command(
        "converge", "wandering-bump", *(f"--set={one}" for one in sets)
    )
    assert status == 0 and "Not converged: dt/2 changed" in printed


def read_numbers(path, wanted=()):
    table = read_columns(path)
    columns = [table.get(name, "") for name in wanted] or table.columns
    return tuple(one.name for one in columns), table.complete(columns)[0].T
