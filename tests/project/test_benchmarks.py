"""Each benchmark runs once at its smallest size, so that the suite cannot rot."""

import json
import os
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from asv_benchmarks import (
    chart,
    engines,
    ensembles,
    figures,
    fits,
    from_torchdiffeq,
    memory,
    peers,
    ratios,
    scipy_scripts,
    speed,
    timing,
    workloads,
)
from asv_benchmarks.race import formulas, measure, models, tables

ROOT = Path(__file__).parents[2]
KINDS = ("time_", "peakmem_", "track_")
SIZES = ("species", "rows", "states", "steps", "points", "members", "task")


@pytest.fixture(autouse=True)
def _time_briefly(monkeypatch):
    monkeypatch.setattr(timing, "SETTLE", 0)
    monkeypatch.setattr(timing.best_times, "__defaults__", (1, 0.001))


def smallest_cases():
    for module in (speed, memory, fits):
        for name, suite in vars(module).items():
            if isinstance(suite, type) and hasattr(suite, "params"):
                pairs = zip(suite.param_names, suite.params, strict=True)
                for values in product(
                    *(options[:1] if key in SIZES else options for key, options in pairs)
                ):
                    yield pytest.param(suite, values, id=f"{name}{values}")


def allowed_error(suite, values):
    if suite is not speed.Neural:
        return 1e-3
    # In single precision at loose tolerances, only a peer can say what to expect.
    peer = peers.torchdiffeq(workloads.workload("neural", values[1]))
    return ratios.ALLOWED_ERROR_RATIO * workloads.error(peer(), "neural", values[1])


@pytest.mark.parametrize(("suite", "values"), list(smallest_cases()))
def test_at_the_smallest_size(suite, values):
    benchmark = suite()
    try:
        getattr(benchmark, "setup", lambda *_: None)(*values)
    except NotImplementedError:
        assert values in [
            (peer, 3, "jacobian") for peer in ("autograd odeint", "torchdiffeq odeint_adjoint")
        ]
        return
    results = {
        name: getattr(benchmark, name)(*values) for name in dir(suite) if name.startswith(KINDS)
    }
    assert results
    assert results.get("track_error", 0) < allowed_error(suite, values)


def test_asv_runs_and_publishes(tmp_path):
    settings = json.loads((ROOT / "asv.conf.json").read_text())
    settings |= {"repo": str(ROOT), "benchmark_dir": str(ROOT / settings["benchmark_dir"])}
    (tmp_path / "asv.conf.json").write_text(json.dumps(settings))
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    one = [
        "--python=same",
        "--quick",
        "--set-commit-hash",
        commit,
        "--bench",
        r"Fit.track_error\('autograd'\)",
    ]
    for command in (["machine", "--yes"], ["run", *one], ["publish"]):
        environment = {**os.environ, "HOME": str(tmp_path)}
        subprocess.check_call(
            [sys.executable, "-m", "asv", *command], cwd=tmp_path, env=environment
        )
    assert (tmp_path / ".asv/html/index.html").is_file()


def test_a_row_of_the_ratios(monkeypatch, capsys):
    monkeypatch.setattr(ratios, "CONTESTS", [("gradient", 2, "autograd odeint", ["autograd"])])
    ratios.gradients()
    assert capsys.readouterr().out.splitlines()[-1].startswith("| `gradient`, 2 | autograd |")


def test_a_row_of_the_members_in_lanes(monkeypatch, capsys):
    monkeypatch.setattr(ensembles, "KINDS", ["van_der_pol"])
    ratios.members_in_lanes()
    assert capsys.readouterr().out.splitlines()[-1].startswith("| `van_der_pol` |")


def test_the_rows_of_the_engines(monkeypatch, capsys):
    monkeypatch.setattr(engines, "BACKENDS", ["autograd"])
    monkeypatch.setattr(engines, "CHOICES", [("gradient", 2, {})])
    ratios.heat(4)
    ratios.engine_choices()
    lines = capsys.readouterr().out.splitlines()
    assert lines[5].startswith("| native, `workers=2` |")
    assert lines[-1].startswith("| `gradient`, 2 | autograd |")


@pytest.mark.parametrize("name", ["epidemic", "ring"])
def test_a_mechanistic_model_is_the_same_for_the_peers(name):
    problem = workloads.workload(name)
    assert workloads.error(peers.casadi_of_entries(name)(), name) < 1e-6
    assert peers.solve_ivp(problem)() == pytest.approx(workloads.plain_solve(problem)(), abs=1e-4)


def test_a_row_beside_torchdiffeq(monkeypatch, capsys):
    monkeypatch.setattr(from_torchdiffeq, "PROGRAMS", {"spirals": from_torchdiffeq.spirals})
    monkeypatch.setattr(from_torchdiffeq, "FUNCTIONS", ["odeint"])
    monkeypatch.setattr(ratios, "best_times", lambda calls, rounds: ([1.0] * len(calls), None))
    ratios.drop_in()
    assert capsys.readouterr().out.splitlines()[-1].startswith("| `spirals`, `odeint` |")


def test_a_row_beside_scipy(monkeypatch, capsys):
    monkeypatch.setattr(scipy_scripts, "SCRIPTS", {"sir": scipy_scripts.SCRIPTS["sir"]})
    scipy_scripts.scipy_scripts()
    assert capsys.readouterr().out.splitlines()[-1].startswith("| best: `sir` |")


def test_a_row_of_the_whole_fits(capsys):
    fits.print_row("lynx_hare", "LSODA", 1e-5)
    assert capsys.readouterr().out.startswith("| `lynx_hare`, `rtol=1e-05` |")


def test_a_figure(monkeypatch, tmp_path):
    monkeypatch.setattr(figures, "FOLDER", tmp_path)
    figures.error_control()
    assert (tmp_path / "error_control.png").read_bytes().startswith(b"\x89PNG")


def test_the_rows_of_the_warm_calls(capsys):
    ratios.warm_calls()
    assert capsys.readouterr().out.splitlines()[-1].startswith("| a gradient through PyTorch |")


@pytest.mark.parametrize("name", models.NAMES)
def test_a_model_of_the_race_is_the_same_for_the_peers(name):
    model = models.model(name)
    y = model.y0 + np.linspace(0.1, 0.2, model.y0.size)
    slopes = np.empty_like(y)
    if model.rate_in_place is None:
        names = {"t": 0.5, "y": y, "p": model.params, "exp": np.exp, "cos": np.cos}
        slopes[:] = [eval(text, names) for text in formulas.as_text(model, "y[{}]", "p[{}]")]
    else:
        model.rate_in_place(0.5, y, slopes, model.params)
    assert slopes == pytest.approx(model.rate_with(np)(0.5, y, model.params), rel=1e-9, abs=1e-8)


def test_a_row_of_the_race_is_against_the_quickest_peer_that_is_accurate(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(measure, "TARGETS", (1e-4,))
    (ours,) = measure.timings("rkadjoint", models.model("predators"), "solve", "dopri5")
    assert 0.4e-4 <= ours.error <= 1.5e-4
    peers = [
        ours._replace(contender="Snail", seconds=9 * ours.seconds),
        ours._replace(contender="Hare", seconds=ours.seconds / 2),
        ours._replace(contender="Hasty", seconds=ours.seconds / 9, error=1e-2),
    ]
    (row,) = chart.race_results(tables.tables([ours, *peers]))
    assert (row.peer, row.ratio) == ("Hare", 0.5)
    assert "| 0 of 1 | 0.5 | 0.5, against Hare" in chart.race_summary([row])
