"""Classic stiff problems against their reference solutions, with default error control."""

import numpy as np
import pytest

import rkadjoint as rka
from asv_benchmarks import stiff
from frameworks import assert_close
from stiff_models import MODELS, REFERENCES, brusselator, brusselator_start, van_der_pol


def worst_row(found, right):
    sizes = np.abs(right).max(axis=1)
    return (np.abs(found - right).max(axis=1) / np.where(sizes > 0, sizes, 1)).max()


def errors(name, array=np.array, **options):
    """Of the state, and of the derivatives, with each parameter's column scaled by its value."""
    (f, mass), known = MODELS[name], REFERENCES[name]
    y0, p = np.array(known["y0"], float), np.array(known["params"])
    found = rka.sensitivities(f, tuple(known["span"]), array(y0), array(p), mass=mass, **options)
    by_params = worst_row(np.asarray(found.d_params) * p, np.array(known["d_params"]) * p)
    by_y0 = worst_row(np.asarray(found.d_y0), np.array(known["d_y0"]))
    return np.abs(np.asarray(found.value) / known["y_final"] - 1).max(), max(by_params, by_y0)


@pytest.mark.parametrize("method", ["rodas5p", "auto"])
@pytest.mark.parametrize("name", MODELS)
def test_each_reference(native, name, method):
    state, derivatives = errors(name, method=method, rtol=1e-8, atol=1e-12)
    assert state < 1e-6
    assert derivatives < 1e-5


def test_on_every_engine(every_engine):
    assert max(errors("robertson_dae_40", every_engine.array, method="rodas5p", atol=1e-10)) < 1e-4


@pytest.mark.parametrize("name", stiff.MODELS)
def test_the_benchmarks_agree_with_cvodes(name):
    contest = stiff.Contest(name)
    ours, theirs = (call(0.01)() * contest.params for call in (contest.on_numpy, contest.casadi))
    assert_close(ours, theirs, 1e-5)


def test_the_brusselator(native):
    known, p = REFERENCES["brusselator_100"], np.array([1, 3, 0.02])
    cost = rka.Cost(terminal=lambda t, y, p: np.sum(y))
    options = {"method": "rodas5p", "rtol": 1e-8, "atol": 1e-10, "cost": cost}
    found = rka.sensitivities(brusselator, (0, 10), brusselator_start(100), p, **options)
    assert_close(found.solution.y_final, np.array(known["y_final"]), 1e-6)
    assert found.d_params == pytest.approx(known["d_sum_d_params"], rel=1e-5)


@pytest.mark.parametrize("method", ["rodas5p", "auto"])
def test_the_derivative_of_a_relaxation_oscillator_is_resolved(native, method):
    assert errors("vanderpol_1000", method=method, error_control="state")[1] > 0.01
    assert errors("vanderpol_1000", method=method)[1] < 1e-3
    for rtol in (1e-4, 1e-6, 1e-8):
        options = {"rtol": rtol, "atol": 1e-4 * rtol, "error_control": "sensitivity"}
        assert errors("vanderpol_1000", method=method, **options)[1] < 10 * rtol


def test_or_else_is_warned_of(native):
    start, mu = np.float32([2, 0]), np.float32([100])
    with (
        pytest.warns(rka.AccuracyWarning, match="probably off"),
        pytest.warns(rka.AccuracyWarning, match="Use float64"),
    ):
        rka.sensitivities(van_der_pol, (0, 200), start, mu, method="rodas5p")
