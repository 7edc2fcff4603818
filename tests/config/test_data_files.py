"""Data files as people save them. Each holds the same trials, which must come back unchanged."""

import re
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import rdata
from scipy.io import savemat
from scipy.sparse import csc_array

import nfjax as nf
from nfjax.config.data_files import read_matrix, read_signal, read_velocity
from nfjax.config.goals import is_curve, target_of
from nfjax.config.load import experiment_at
from nfjax.config.schema import FitTable
from nfjax.config.tables.reading import read_columns
from nfjax.config.trial_data import needs_of, read_trials

COUNT = 40
GENERATOR = np.random.default_rng(0)
TARGET, FIRST, SECOND = GENERATOR.integers(0, 360, (3, COUNT))
ERROR = GENERATOR.integers(-30, 30, COUNT)
TRIALS = {"target": TARGET, "response": (TARGET + ERROR) % 360, "delay": np.resize([1, 3], COUNT)}
HEADER = "target,response,delay"
LINES = [",".join(map(str, row)) for row in zip(*TRIALS.values(), strict=True)]
SUBJECTS = np.repeat(["s01", "s02"], COUNT // 2)
MATRIX = np.array([[0, 1.5, 0], [2, 0, 0], [0, 3, 4]])


@pytest.fixture(scope="module")
def experiment():
    return experiment_at(nf.load_config("wandering-bump"), {})


@pytest.fixture
def read(experiment):
    """Return a function from data and the keys of [fit] to the groups and the usage."""

    def read_with(data, **keys):
        table = FitTable(**{"parameters": {}, "period": 360} | keys)
        return read_trials(table, read_columns(data, needs_of(table)), experiment)

    return read_with


@pytest.fixture
def text_file(tmp_path):
    def write(lines):
        path = tmp_path / "data.csv"
        path.write_text("\n".join(lines) + "\n")
        return path

    return write


def assert_all_trials(groups):
    ((_, trials),) = groups
    np.testing.assert_allclose(np.degrees(trials.errors), ERROR, atol=1e-9)
    np.testing.assert_array_equal(trials.delays, TRIALS["delay"])


def sizes(groups):
    return {tuple(at.values()): len(trials) for at, trials in groups}


def with_first(heading, cells):
    cells = np.resize(cells, COUNT)
    return [f"{heading},{HEADER}", *map("{},{}".format, cells, LINES)]


def with_last(cells):
    rows = (f"{line},{cells.get(k, 'fine')}" for k, line in enumerate(LINES))
    return [f"{HEADER},remark", *rows]


def everywhere(cell):
    return with_last(dict.fromkeys(range(COUNT), cell))


TEXTS = {
    "some colours": (with_first("colour", ["white", "#1f77b4", "#123"]), ""),
    "only colours": (with_first("colour", ["#000000", "#FF7F0E"]), ""),
    "numbered with #": (with_first("trial", [f"#{k}" for k in range(COUNT)]), ""),
    "labels with #": (with_first("tag", ["a", "#b"]), "read as data"),
    "a heading of #": (with_first("#", range(COUNT)), ""),
    "comments": (["# rat 3, day 2, 5", HEADER, "#12,13,1", *LINES, "# 1,2,3", "#end"], ""),
    "struck out": ([*with_first("who", ["a"]), "#a,1,2,3", "# b,1,2,3"], ""),
    "savetxt": (["# made today", f"# {HEADER}", "# deg", *LINES], ""),
    "savetxt with spaces": ([f"# {HEADER}", *(line.replace(",", " ") for line in LINES)], ""),
    "savetxt with units": (["#target (deg) response (deg) delay", *LINES], ""),
    "an empty column": ([f"# {HEADER},remark", *(f"{line}," for line in LINES)], ""),
    "percent sign": ([f"% {HEADER}", *LINES], ""),
    "percent and spaces": ([line.replace(",", " ") for line in (f"% {HEADER}", *LINES)], ""),
    "open quote": (with_last({9: '"looked away'}), "row 11"),
    "open quote at the end": (with_last({COUNT - 1: '"done'}), "row 41"),
    "two stray quotes": (with_last({9: '"looked away', 20: 'back"'}), "row 11"),
    "ditto marks": (with_last({9: '"', 10: '"'}), "row 11, 12"),
    "open quote in front": (with_first("who", ["a"] * 30 + ['"b'] + ["a"] * 9), "row 32"),
    "a cell of two lines": (with_last({9: '"looked\naway, 3 s"'}), ""),
    "quoted semicolon": (everywhere('"f;j"'), ""),
    "bare semicolons": (everywhere("1;2;3;4;5;6;7;8;9"), ""),
    "bare bars": (everywhere("f|j"), ""),
    "semicolons": ([line.replace(",", ";").replace("fine", "a,b") for line in with_last({})], ""),
    "fenced": (["```csv", HEADER, *LINES, "```"], ""),
    "units and a repeated header": ([HEADER, "(deg),(deg),(s)", LINES[0], HEADER, *LINES[1:]], ""),
    "totals": ([*with_first("who", ["a"]), "Mean,1,2,2", "Total,40,80,80"], "sums up"),
}


@pytest.mark.parametrize(("lines", "note"), TEXTS.values(), ids=TEXTS)
def test_text_gives_every_trial_and_no_other(read, text_file, lines, note):
    groups, usage = read(text_file(lines))
    assert_all_trials(groups)
    assert bool(usage.notes) == bool(note)
    assert note in " ".join(usage.notes)
    assert usage.rows["total"] == len(lines)


def test_decimal_commas_need_no_header(text_file):
    matrix = read_matrix(text_file(["0;1,5;0", "2;0;0,0", "0;3,0;4"]))
    np.testing.assert_array_equal(matrix, MATRIX)


def test_each_row_is_accounted_for(read, text_file):
    lines = ["Study", HEADER, "NA,NA,NA", "", "# pause", *LINES, "1,,1", "1,9999,1", "sum,1,1"]
    groups, usage = read(text_file(lines))
    assert_all_trials(groups)
    assert usage.rows == {
        "total": 48,
        "used": 40,
        "skipped": {
            "a missing value for target": [3],
            "a missing value for response": [46],
            "a response off the ring": [47],
        },
        "not_data": {"title": [1], "header": [2], "blank": [4], "comment": [5], "summary": [48]},
    }


def test_a_curve_accounts_for_its_rows(experiment, text_file):
    table = FitTable(parameters={})
    data = read_columns(text_file(["# var,t", "0,0", "0.5,1", ",2", "1.5,3"]))
    curve, usage = target_of(table, data, experiment)
    assert curve.times.tolist() == [1, 3]
    assert usage.columns == {"time": "t", "variance": "var"}
    assert list(usage.rows["skipped"].values()) == [[4], [2]]
    # A remark that looks like a header leaves the columns in their usual order.
    data = read_columns(text_file(["# variance curve", "1 0.5", "3 1.5"]))
    assert is_curve(table, data)
    assert target_of(table, data, experiment)[0].variances.tolist() == [0.5, 1.5]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["1.1", "1.10"], {("1.1",): 20, ("1.10",): 20}),
        (["07", "7"], {("07",): 20, ("7",): 20}),
        (["2", "2.0"], {(2,): 40}),
        ([2**60, 2**60 + 1], {(str(2**60),): 20, (str(2**60 + 1),): 20}),
        (["none", "null", "far", "NA"], {("none",): 10, ("null",): 10, ("far",): 10}),
        (["30", "None"], {("30",): 20, ("None",): 20}),
        (["single"] * 20 + ["average"] * 20, {("single",): 20, ("average",): 20}),
        (["sum", "total"], {("sum",): 20, ("total",): 20}),
    ],
)
def test_labels_make_groups(read, text_file, labels, expected):
    assert sizes(read(text_file(with_first("kind", labels)), by=1)[0]) == expected
    assert sizes(read(TRIALS | {"kind": np.resize(labels, COUNT)}, by="kind")[0]) == expected


def test_a_true_average_follows_trials_of_that_name(read, text_file):
    means = ",".join(f"{column.mean():.2f}" for column in TRIALS.values())
    assert_all_trials(read(text_file([*with_first("kind", ["average"]), f"average,{means}"]))[0])


def test_every_kind_of_gap_is_skipped(read):
    gap = np.arange(COUNT) == 3
    masked = np.ma.array(TRIALS["response"], mask=gap)
    for column in (masked, list(masked), masked.tolist(), pd.array(masked.tolist(), "Int64")):
        usage = read(TRIALS | {"response": column})[1]
        assert usage.rows["skipped"] == {"a missing value for response": [4]}
    masked = np.ma.array(SUBJECTS, mask=gap)
    for column in (masked, masked.tolist(), pd.Categorical(masked.tolist())):
        assert sizes(read(TRIALS | {"id": column}, by="id")[0]) == {("s01",): 19, ("s02",): 20}


def test_bytes_are_text_in_any_encoding(read):
    names = np.resize([b"ana", b"\xedmelda"], COUNT)
    assert list(sizes(read(TRIALS | {"id": names}, by="id")[0]).values()) == [20, 20]


def test_a_repeated_name_is_refused_only_if_it_is_needed(read):
    frame = pd.DataFrame(TRIALS | {"a": 1, "b": 2})
    assert_all_trials(read(frame.set_axis([*TRIALS, "key", "key"], axis=1))[0])
    with pytest.raises(nf.InputError, match="two columns of the data are called response"):
        read(frame.set_axis([*TRIALS, "key", "response"], axis=1))


def test_a_workbook_is_read_beyond_its_stated_size(read, tmp_path):
    with pd.ExcelWriter(tmp_path / "whole.xlsx") as book:
        pd.DataFrame({"radius": [1, 2], "delay": [5, 6]}).to_excel(book, sheet_name="settings")
        pd.DataFrame(TRIALS).to_excel(book, sheet_name="trials")
    with (
        zipfile.ZipFile(tmp_path / "whole.xlsx") as whole,
        zipfile.ZipFile(tmp_path / "stale.xlsx", "w") as stale,
    ):
        for name in whole.namelist():
            stale.writestr(name, whole.read(name).replace(b'ref="A1:D41"', b'ref="A1:B9"'))
    assert (
        b"A1:B9"
        in (zipfile.Path(tmp_path / "stale.xlsx") / "xl/worksheets/sheet2.xml").read_bytes()
    )
    assert_all_trials(read(tmp_path / "stale.xlsx")[0])


def write_hdf5_node(group, name, value):
    """Write a value in the layout of MATLAB's version 7.3."""

    def references(items):
        store = group.file.require_group("#refs#")
        nodes = [write_hdf5_node(store, str(len(store)), item).ref for item in items]
        return np.array([nodes], h5py.ref_dtype)

    if isinstance(value, dict):
        node = group.create_group(name)
        for field, contents in value.items():
            write_hdf5_node(node, field, contents)
    elif isinstance(value, csc_array):
        node = group.create_group(name)
        node.update({"data": value.data, "ir": value.indices, "jc": value.indptr})
        node.attrs["MATLAB_sparse"] = value.shape[0]
    elif np.size(value) == 0:
        node = group.create_dataset(name, data=np.zeros(2, np.uint64))
        node.attrs["MATLAB_empty"] = 1
    elif np.asarray(value).dtype == object:
        node = group.create_dataset(name, data=references(value))
    elif np.asarray(value).dtype.kind == "U":
        codes = [list(map(ord, text)) for text in np.atleast_1d(value)]
        node = group.create_dataset(name, data=np.array(codes, np.uint16).T)
        node.attrs["MATLAB_class"] = np.bytes_("char")
    else:
        node = group.create_dataset(name, data=np.atleast_2d(np.transpose(value)))
    return node


@pytest.fixture(params=["5", "7.3"])
def mat_file(request, tmp_path):
    def write(variables):
        path = tmp_path / "data.mat"
        if request.param == "5":
            savemat(path, variables)
        else:
            with h5py.File(path, "w", userblock_size=512) as file:
                for name, value in variables.items():
                    write_hdf5_node(file, name, value)
        return path

    return write


EYES = {f"eye_{k}": np.arange(200.0) for k in range(5)}
BESIDE = {
    "settings": {"a": {"delay": 9}, "data": TRIALS, "z": {"delay": 9, "target": 1}, "delay": 9},
    "a list of delays": {"data": TRIALS, "params": {"delay": [1, 3], "response": "mouse"}},
    "longer arrays": TRIALS | EYES,
    "an eye's own target": {"data": TRIALS, "eye": EYES | {"target": np.arange(200.0)}},
    "empty arrays": {"data": TRIALS} | {f"empty_{k}": np.empty(0) for k in range(5)},
    "two structs": {"shown": {"target": TARGET}, "seen": {k: TRIALS[k] for k in list(TRIALS)[1:]}},
    "a unit": {"delay": 9, "d": {"target": TARGET, "error": ERROR, "delay_s": TRIALS["delay"]}},
    "cells": {"data": {name: column.astype(object) for name, column in TRIALS.items()}},
}


@pytest.mark.parametrize("variables", BESIDE.values(), ids=BESIDE)
def test_trials_are_found_among_other_variables(read, mat_file, variables):
    assert_all_trials(read(mat_file(variables))[0])


@pytest.mark.parametrize("count", [10, COUNT])
def test_two_structs_of_trials_are_named(read, mat_file, count):
    practice = {name: column[::-1][:count] for name, column in TRIALS.items()}
    path = mat_file({"main": TRIALS, "practice": practice})
    with pytest.raises(nf.InputError, match=r"main\.response .* practice\.response"):
        read(path)
    assert_all_trials(read(path, columns={"response": "main.response"})[0])


def test_a_setting_does_not_stand_in_for_a_short_column(read, mat_file):
    path = mat_file({"data": TRIALS | {"delay": TRIALS["delay"][1:]}, "params": {"delay": 9}})
    with pytest.raises(nf.InputError, match=re.escape("data.delay (39 values)")):
        read(path)


@pytest.mark.parametrize("kind", [str, object])
def test_matlab_text_is_text(read, mat_file, kind):
    path = mat_file({"data": TRIALS | {"subject": SUBJECTS.astype(kind)}})
    assert sizes(read(path, by="subject")[0]) == {("s01",): 20, ("s02",): 20}


def test_a_matlab_object_matters_only_if_it_is_needed(read, tmp_path):
    with h5py.File(path := tmp_path / "data.mat", "w") as file:
        write_hdf5_node(file, "data", TRIALS)
        write_hdf5_node(file, "summary", np.arange(COUNT)).attrs["MATLAB_object_decode"] = 3
    assert_all_trials(read(path)[0])
    with pytest.raises(nf.InputError, match="writetable"):
        read(path, by="summary")


def test_a_sparse_matrix_is_found_beside_others(mat_file):
    path = mat_file({"W": csc_array(MATRIX), "places": np.ones((3, 2)), "none": np.empty(0)})
    np.testing.assert_array_equal(read_matrix(path), MATRIX)


def test_r_files_give_trials_signals_and_weights(read, tmp_path):
    trials = pd.DataFrame(TRIALS).astype(float).assign(id=pd.Categorical(SUBJECTS, ["s02", "s01"]))
    route = pd.DataFrame({"t": [0, 1, 2.0], "v": [1.5, np.nan, 3]})
    rdata.write_rda(path := tmp_path / "all.RData", {"route": route, "trials": trials, "W": MATRIX})
    assert_all_trials(read(path)[0])
    assert read_velocity(path).value.tolist() == [1.5, 3]
    assert read_signal(path, None, "v", False).time.tolist() == [0, 2]
    np.testing.assert_array_equal(read_matrix(path), MATRIX)

    trials["delay"] = pd.array([None, *TRIALS["delay"][1:]], "Int32")
    trials.loc[1, "id"] = np.nan
    rdata.write_rds(path := tmp_path / "trials.rds", trials)
    groups, usage = read(path, by="id")
    assert sizes(groups) == {("s01",): 18, ("s02",): 20}
    assert list(usage.rows["skipped"].values()) == [[1], [2]]
    path.write_text("not R")
    with pytest.raises(nf.InputError, match="cannot read"):
        read(path)


ITEMS = {"non_target_1": FIRST, "non_target_2": SECOND}
SLOTS = np.resize(np.arange(1, 9), COUNT)
DISTANCE = (TRIALS["response"] - FIRST + 180) % 360 - 180
SWAPS = {"response": {"swap": 0.1}}


@pytest.mark.parametrize("pattern", [None, "non_target_*"])
@pytest.mark.parametrize(
    "columns",
    [
        ITEMS | {"non_target_1_error": DISTANCE, "non_target_2_error": DISTANCE},
        ITEMS | {"non_target_loc": SLOTS, "non_target_shape": SUBJECTS, "non_target_n": 2},
        {"non_target_gap_1": DISTANCE} | ITEMS | {"Non-target 1 (rad)": np.radians(FIRST)},
        ITEMS | {"non_target_1 (offset)": FIRST - TARGET},
        {"non_target_hue_1": FIRST, "non_target_hue_2": SECOND, "non_target_slot_1": SLOTS},
    ],
)
def test_only_places_count_as_other_items(read, columns, pattern):
    ((_, trials),), usage = read(TRIALS | columns, columns={"non_targets": pattern}, **SWAPS)
    np.testing.assert_allclose(np.degrees(trials.non_targets), np.c_[FIRST, SECOND])
    assert len(usage.columns["non_targets"]) == 2
    assert not usage.notes


@pytest.mark.parametrize(
    "columns",
    [
        {"non_target_1_hue": FIRST, "non_target_1_tilt": SECOND},
        {"non_target_1": SLOTS, "non_target_1_hue": FIRST},
        {"non_target_1_error": DISTANCE},
        {"non_target_loc": SLOTS},
    ],
)
def test_unclear_items_are_named(read, columns):
    with pytest.raises(nf.InputError, match="unclear.*" + ".*".join(columns)):
        read(TRIALS | columns, **SWAPS)


def test_other_angles_beside_the_items_are_noted(read):
    usage = read(TRIALS | {"non_target_1": FIRST, "non_target_1_tilt": SECOND}, **SWAPS)[1]
    assert "from non_target_1, and not from non_target_1_tilt" in usage.notes[0]
