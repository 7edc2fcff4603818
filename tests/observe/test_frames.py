"""Centred and fixed profiles in one formula, on a line whose window has moved."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bump_model, short_run

import nfjax as nf

EDGE = "at(centred(u), 0)"


def front(*measures):
    model = nf.Model(
        nf.Line(25.6, 256),
        [nf.Layer("a", nf.Heaviside(0.25), lambda x: 1 / (1 + 3 * jnp.exp(x)))],
        [nf.Connection("a", "a", lambda x: jnp.exp(-jnp.abs(x)) / 2, averaged=True)],
    )
    run = short_run(dt=0.025, duration=22, record_every=22, trials=1, keep_fields=1)
    return nf.simulate(model, run, nf.Front(), observe=measures).isel(time=-1).squeeze()


def test_each_part_has_its_own_frame():
    texts = {
        "edge": EDGE,
        "tuning": "centred(u)",
        "ratio": f"at(u, 20)/{EDGE}",
        "by_name": "at(u, 20)/edge",
        "moment": f"integral(x*u)*{EDGE}",
        "crest": "argmax(u*(1 - u)) - argmax(tuning*(1 - tuning))",
        "wave": f"phase(u, 1) + {EDGE}",
        "middle": f"average(x) + {EDGE}",
        "weighted": "integral(exp(-x^2)*centred(u))/integral(exp(-x^2))",
        "mirrored": "at(tuning, -x)*at(u, 20)",
        "shifted": "largest(abs(at(u, x + position) - tuning))",
        "damped": "centred(u*exp(-(x - 20)^2))",
    }
    end = front(*(nf.Measure(name, text) for name, text in texts.items()))
    lags = end["x"].values
    x = lags + end["field_window"].item()
    u = end["field"].values
    place = end["field_position"].item()
    tuning = np.interp(lags + place, x, u)
    probe = np.interp(20, x, u)
    weights = np.exp(-(lags**2))
    expected = {
        "ratio": probe / 0.25,
        "by_name": probe / 0.25,
        "moment": (x * u).sum() * 0.1 * 0.25,
        "crest": x[np.argmax(u * (1 - u))] - lags[np.argmax(tuning * (1 - tuning))],
        "wave": np.angle((u * np.exp(2j * np.pi * x / 25.6)).sum()) + 0.25,
        "middle": x.mean() + 0.25,
        "weighted": (weights * tuning).sum() / weights.sum(),
        "mirrored": np.interp(-lags, lags, tuning) * probe,
        "shifted": 0,
        "damped": np.interp(lags + place, x, u * np.exp(-((x - 20) ** 2))),
    }
    assert end["field_window"] > 10
    assert end["ratio_mean"] == pytest.approx(2.99, abs=0.005)
    for name, value in expected.items():
        np.testing.assert_allclose(end[f"{name}_mean"], value, 1e-4, 1e-4, err_msg=name)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("integral(u*centred(u))", "one that is not"),
        ("largest(tuning - f)", "one that is not"),
        ("centred(2*tuning)", "centred already"),
        (f"u*{EDGE}", "window lies elsewhere"),
        ("integral(x*u) + integral(x*tuning) + integral(x)", "unclear which is meant"),
        ("spectrum(u)*x", "a spectrum with a profile"),
    ],
)
def test_mixed_frames_are_refused(text, reason):
    with pytest.raises(nf.InputError, match=f"measure.mixed.value.*{reason}"):
        front(nf.Measure("tuning", "centred(u)"), nf.Measure("mixed", text))


@pytest.mark.slow
def test_a_measure_of_x_alone_fits_either_frame():
    measures = [
        nf.Measure("template", "cos(x)"),
        nf.Measure("fixed", "integral(template*u) - integral(cos(x)*u)"),
        nf.Measure("moving", "integral(template*centred(u)) - integral(cos(x)*centred(u))"),
    ]
    data = nf.simulate(bump_model(), short_run(), observe=measures)
    np.testing.assert_allclose([data["fixed_mean"], data["moving_mean"]], 0, atol=1e-6)
