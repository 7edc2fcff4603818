"""Long and doubling chains of measures, definitions and parameters."""

import pytest
from helpers import short_run

import nfjax as nf

DECAY = nf.Model(nf.Ring(6.0, 16), [nf.Layer("a", nf.Sigmoid(0.5, 4), initial=1.0)], [])
RUN = short_run(dt=0.05, duration=1, trials=2)
CONFIG = """
domain = {{ kind = "ring", length = 6, points = 16 }}
layer = [{{ name = "a", rate = "u", initial = "{first}" }}]
track = {{ kind = "none" }}
measure = [{{ name = "level", value = "average(u)" }}]
run = {{ dt = 0.05, duration = 1, record_every = 1, trials = 2 }}

[{table}]
"""


def chain(link, length):
    measures = [nf.Measure("m0", "average(u)"), nf.Measure("m1", "largest(u)")]
    texts = [link.format(f"m{k - 1}", f"m{k - 2}") for k in range(2, length)]
    return measures + [nf.Measure(f"m{k}", text) for k, text in enumerate(texts, 2)]


def loaded(folder, table, first, lines):
    path = folder / "chain.toml"
    path.write_text(CONFIG.format(first=first, table=table) + "\n".join(lines))
    return nf.load_config(path)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("link", "length"), [("({0} + {0})/2", 26), ("({0} + {1})/2", 40)])
def test_each_earlier_measure_is_computed_once(link, length, tmp_path):
    data = nf.simulate(DECAY, RUN, nf.Untracked(), observe=chain(link, length), out=tmp_path)
    assert data[f"m{length - 1}_mean"][-1] == pytest.approx(0.95**20, rel=1e-5)


@pytest.mark.slow
def test_the_factors_of_a_chain_do_not_underflow():
    """Together they are 2^-150, which is 0 in float32."""
    data = nf.simulate(DECAY, RUN, nf.Untracked(), observe=chain("(8*{0} + 24*{0})/32", 32))
    assert data["m31_mean"][-1] == pytest.approx(0.95**20, rel=1e-5)


def test_an_overlong_chain_of_measures_is_refused():
    with pytest.raises(nf.InputError, match="over 200 earlier measures"):
        nf.simulate(DECAY, RUN, nf.Untracked(), observe=chain("{0}", 1500))


def test_a_repeated_name_is_refused():
    measures = [nf.Measure(name, text) for name, text in ("at", "aa", "ba")]
    with pytest.raises(nf.InputError, match="already use the name 'a'"):
        nf.simulate(DECAY, RUN, nf.Untracked(), observe=measures)


@pytest.mark.parametrize(
    ("link", "last"),
    [
        ("{0}", "1"),
        ("{0}", "d0"),
        ("{0} + {0}", "1"),
    ],
)
def test_an_overlong_chain_of_definitions_is_refused(link, last, tmp_path):
    lines = [f'd{k} = "{link.format(f"d{k + 1}")}"' for k in range(1500)]
    with pytest.raises(nf.InputError, match=r"definitions.d0.*over 200 definitions"):
        loaded(tmp_path, "definitions", "d0", [*lines, f'd1500 = "{last}"'])


def test_doubling_formulas_are_refused(tmp_path):
    lines = [f'd{k} = "d{k + 1} + d{k + 1}"' for k in range(100)]
    with pytest.raises(nf.InputError, match=r"definitions.d0.*characters"):
        loaded(tmp_path, "definitions", "d0", [*lines, "d100 = 1"])
    with pytest.raises(nf.InputError, match="too many comparisons"):
        nf.Measure("nested", "0 < (" * 40 + "t" + ") < 2" * 40)


@pytest.mark.slow
def test_a_long_doubling_chain_of_parameters_has_a_derivative(tmp_path):
    lines = ["p0 = 1", *(f'p{k + 1} = "(p{k} + p{k})/2"' for k in range(1500))]
    data = nf.run_config(loaded(tmp_path, "parameters", "p1500", lines), wrt="p0")
    assert data["level_mean_grad"][-1].item() == pytest.approx(0.95**20, rel=1e-5)
