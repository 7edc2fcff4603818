"""Records a release's runs with measures and events under each estimator, and a fit to trials.

Run it with that release installed: python tests/released/record_estimators.py FOLDER
"""

import shutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import nfjax as nf

MODEL = """
parameters = { eps = 0.1 }
domain = { kind = "ring", length = "2*pi", points = 16 }
connection = [{ from = "a", to = "a", kernel = "cos(x)" }]
noise = { amplitude = "eps", correlation = "pi*cos(x)" }

[[layer]]
name = "a"
rate = { kind = "sigmoid", threshold = 0.5, gain = 8 }
initial = "1.9*cos(x)"
"""
OBSERVED = """
[[measure]]
name = "height"
value = "largest(u)"

[[measure]]
name = "place"
value = "position"

[[measure]]
name = "shape"
value = "u"

[[event]]
name = "strayed"
when = "abs(position) > 0.2"
"""
RUN = """
[run]
dt = 0.002
duration = 2
record_every = 1
trials = {trials}
seed = 1
path = "grid"
theory = "off"
estimator = "{estimator}"
"""
FIT = """
[fit]
data = "answers.csv"
source = "theory"
period = 360
parameters = { eps = [0.01, 1] }
"""
TRIALS = {"plain": 64, "multilevel": 64, "splitting": 2048}


def simulate_in(folder, trials):
    """A run from Python, which a folder knows by what its model computes."""
    times = np.linspace(0, 2, 5)
    model = nf.Model(
        nf.Ring(2 * np.pi, 16),
        [nf.Layer("a", nf.Sigmoid(0.5, 8), lambda x: 1.9 * jnp.cos(x))],
        [nf.Connection("a", "a", jnp.cos)],
        nf.Noise(0.1, jnp.cos),
        nf.VelocityTrace(times, 0.05 * times),
    )
    run = nf.Run(dt=0.01, duration=2, record_every=1, trials=trials, theory="off")
    observe = [nf.Measure("height", "largest(u)"), nf.Event("strayed", "abs(position) > 0.1")]
    return nf.simulate(model, run, observe=observe, out=folder)


def write_answers(path):
    generator = np.random.default_rng(1)
    targets = generator.uniform(0, 360, 60)
    delays = np.tile([1, 4], 30)
    responses = (targets + 8 * np.sqrt(delays) * generator.normal(size=60)) % 360
    table = np.column_stack([targets, responses, delays])
    np.savetxt(path, table, "%.2f", ",", header="target,response,delay", comments="")


def record(folder):
    def command(*arguments):
        subprocess.run([sys.executable, "-m", "nfjax", *arguments], cwd=folder, check=True)

    for estimator, trials in TRIALS.items():
        config = f"{estimator}.toml"
        text = MODEL + OBSERVED + RUN.format(trials=trials, estimator=estimator)
        (folder / config).write_text(text.lstrip())
        command("run", config, "--out", f"{estimator}-finished")
        command("run", config, "--out", f"{estimator}-half", "--part", "1/2")

    write_answers(folder / "answers.csv")
    text = MODEL + RUN.format(trials=8, estimator="plain") + FIT
    (folder / "fit.toml").write_text(text.lstrip())
    command("fit", "fit.toml", "--out", "fit")
    summary = folder / "fit" / "fit.json"
    summary.write_text(summary.read_text().replace(f"{folder}/", ""))

    cued = Path(__file__).resolve().parents[1] / "faults" / "cue-beside-the-seam.toml"
    for name, cue in {"seam": 3.1, "clear": 1.5}.items():
        command("run", cued, f"--set=cue={cue}", "--set=run.trials=64", f"--out=angles/{name}")

    simulate_in(folder / "python", 64)
    for pattern in ("**/*.pdf", "**/*.png", "**/.*.lock"):
        for path in folder.glob(pattern):
            path.unlink()


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir(parents=True)
    record(target)
