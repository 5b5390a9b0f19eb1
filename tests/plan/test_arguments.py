"""Arguments are taken as users have them."""

from dataclasses import dataclass
from fractions import Fraction

import autograd
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import rkadjoint as rka
from frameworks import BACKENDS, assert_close
from models import TIGHT, decay

RATES = np.array([0.1, 0.2, 0.3])
MATRIX = np.array([[-1.0, 0.5], [0.2, -2.0]])

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass:PendingDeprecationWarning")


def by_key(t, y, p):
    return -p["scale"] * p["k"] * y


def test_a_series_is_read_by_position():
    span = pd.Series([1.0, 0.0]).sort_values()
    y0 = pd.Series({"a": 1.0, "b": 2.0})
    sol = rka.solve(decay, span, y0, args=pd.Series({7: 1.0}), t_eval=span, **TIGHT)
    assert_close(sol.ys, np.outer(np.exp([0, -1]), [1, 2]), 1e-8)


@pytest.mark.parametrize("as_given", [lambda x: x, dict], ids=["frame", "columns"])
@pytest.mark.parametrize("name", ["autograd", "torch"])
def test_a_table_is_a_batch(name, as_given):
    table = pd.DataFrame({"k": RATES, "scale": 2.0, "y0": [1, 2, 3], "end": 1.0}, index=[5, 3, 4])
    params = as_given(table[["k", "scale"]])
    options = {"batch": ("params", "y0", "t_span"), "backend": name, **TIGHT}
    found = rka.sensitivities(by_key, (0, table.end), table.y0, params, **options)
    expected = np.array([1, 2, 3]) * np.exp(-2 * RATES)
    assert_close(found.value, expected, 1e-8)
    assert_close(found.d_params["k"], -2 * expected, 1e-8)


def test_a_column_of_text_may_be_there_but_not_be_used():
    table = pd.DataFrame({"k": RATES, "scale": 1.0, "subject": list("abc"), "site": "north"})
    f = lambda t, y, p: by_key(t, y, p) * (p.site == "north")  # noqa: E731
    assert_close(rka.solve(f, (0, 1), 1.0, table, batch="params").y_final, np.exp(-RATES), 1e-6)
    with pytest.raises(TypeError, match="differs between the members"):
        rka.solve(lambda t, y, p: y * (p.subject == "a"), (0, 1), 1.0, table, batch="params")


@pytest.mark.parametrize(
    "ones", [np.ones(2, ">f8"), np.array([1.0, Fraction(1)], object)], ids=["swapped", "objects"]
)
@pytest.mark.parametrize("name", ["autograd", "torch"])
def test_arrays_that_are_not_in_the_machines_form(name, ones):
    span = ones * [0, 1]
    found = rka.sensitivities(decay, span, ones, ones, t_eval=ones, backend=name, **TIGHT)
    assert_close(found.d_params, -np.exp(-1) * np.eye(2), 1e-8)


def test_a_masked_entry_is_no_number():
    with pytest.raises(ValueError, match="t_eval holds a masked entry"):
        rka.solve(decay, (0, 1), 1.0, 1.0, t_eval=np.ma.masked_less([0.0, 1.0], 0.5))


def with_mean(t, y, p):
    return -p.mean() * y


def with_product(t, y, matrix):
    return np.asarray(matrix * y.reshape(2, 2)).ravel()


SUBCLASSES = {
    "masked": (with_mean, np.ma.masked_less([1.0, -999.0, 4.0], 0), np.exp(-2.5) * np.eye(2)),
    "matrix": (with_product, lambda: np.matrix(MATRIX), expm(MATRIX)),
}


@pytest.mark.parametrize("kind", SUBCLASSES)
@pytest.mark.filterwarnings("ignore::rkadjoint.EngineWarning")
def test_a_subclass_keeps_its_meaning_or_is_refused_by_name(kind):
    f, params, expected = SUBCLASSES[kind]
    params = params() if callable(params) else params
    y0 = np.eye(2).ravel()
    sol = rka.solve(f, (0, 1), y0, params, **TIGHT)
    assert_close(sol.y_final, expected.ravel(), 1e-8)
    assert kind in sol.fallback_reason
    with pytest.raises(TypeError, match=kind):
        autograd.grad(lambda y0: rka.solve(f, (0, 1), y0, params).y_final[0])(y0)


def test_a_framework_that_would_drop_a_mask_is_refused():
    with pytest.raises(TypeError, match="masked array"):
        rka.solve(with_mean, (0, 1), 1.0, SUBCLASSES["masked"][1], backend="jax")


def test_a_matrix_that_is_used_as_an_array_is_differentiated(native):
    f = lambda t, y, matrix: matrix @ y  # noqa: E731
    found, expected = (
        rka.sensitivities(f, (0, 1), [1.0, 2.0], matrix).d_params
        for matrix in (np.matrix(MATRIX), MATRIX)
    )
    assert_close(found, expected, 1e-12)


def holding_itself():
    nested = [1.0]
    nested.append(nested)
    return nested


def doubled(levels):
    nested = [1.0]
    for _ in range(levels):
        nested = [nested, nested]
    return nested


@pytest.mark.parametrize("name", ["y0", "params", "t_eval", "jumps", "atol"])
@pytest.mark.parametrize(
    "make",
    [
        holding_itself,
        lambda: doubled(80),
        lambda: range(10**30),
        lambda: np.broadcast_to(1.0, 10**15),
    ],
    ids=["endless", "shared", "range", "broadcast"],
)
def test_what_is_absurd_is_refused_by_name(name, make):
    arguments = {"y0": 1.0, "params": 1.0, name: make()}
    with pytest.raises(ValueError, match=f"^{name}"):
        rka.solve(decay, (0, 1), **arguments)


def test_outputs_that_cannot_fit_are_refused():
    with pytest.raises(MemoryError, match="outputs at t_eval"):
        rka.solve(decay, (0, 1), np.ones(10**6), 1.0, t_eval=np.linspace(0, 1, 10**6))


# Dotted paths, and what the members of a batch share


@dataclass
class Patient:
    weight: float
    rates: tuple


def test_a_path_picks_a_part_of_params(backend):
    params = {"patient": Patient(2.0, backend.array((1.0, 3.0))), "a.b": 1.0}

    def f(t, y, p):
        return -p["patient"].rates[1] / p["patient"].weight * p["a.b"] * y

    wrt = "params.patient.rates.1", "params.a.b"
    found = rka.sensitivities(f, (0, 1), backend.array(1.0), params, wrt=wrt, **TIGHT)
    patient = found.d_params["patient"]
    assert (found.d_y0, patient.weight, patient.rates[0]) == (None, None, None)
    assert_close(
        [patient.rates[1], found.d_params["a.b"]], list(np.exp(-1.5) * -np.array([0.5, 1.5])), 1e-8
    )


@pytest.mark.parametrize("option", ["wrt", "batch"])
@pytest.mark.parametrize("path", ["params.q", "params.k.0", "params.k.index"])
def test_a_path_that_leads_nowhere(option, path):
    with pytest.raises(ValueError, match=f"{option} names '{path}'"):
        rka.sensitivities(by_key, (0, 1), 1.0, {"k": RATES, "scale": 1.0}, **{option: path})


def test_the_members_share_what_has_no_axes_or_is_not_named(backend):
    params = backend.array({"k": RATES, "scale": 2.0, "weights": [0.25, 0.75]})
    f = lambda t, y, p: by_key(t, y, p) * p["weights"].sum()  # noqa: E731
    found = rka.sensitivities(f, (0, 1), 1.0, params, batch=("params.k", "params.scale"), **TIGHT)
    value = np.exp(-2 * RATES)
    weights = np.outer(-2 * RATES * value, [1, 1])
    assert_close(
        found.d_params, {"k": -2 * value, "scale": -RATES * value, "weights": weights}, 1e-8
    )


def test_the_gradient_by_a_shared_leaf_sums_over_the_members(backend):
    def loss(scale):
        y0 = {"own": backend.array([1.0, 2.0, 3.0]), "shared": scale}
        f = lambda t, y, p: {name: by_key(t, x, p) for name, x in y.items()}  # noqa: E731
        params = {"k": backend.array(RATES), "scale": scale}
        return (
            rka.solve(f, (0, 1), y0, params, batch=("y0", "params"), **TIGHT)
            .y_final["shared"]
            .sum()
        )

    assert_close(backend.grad(loss, 2.0), np.sum((1 - 2 * RATES) * np.exp(-2 * RATES)), 1e-8)


# Objectives in dicts and tuples


def exchange(t, y, k):
    return {"a": -k * y["a"], "b": k * y["a"]}


@pytest.mark.parametrize(
    "cost", ["ys", rka.Cost(observed=lambda ts, ys, k: ys)], ids=["ys", "dict"]
)
@pytest.mark.parametrize(
    ("name", "mode"),
    [("native", "adjoint"), ("native", "tangent"), ("jax", "adjoint"), ("torch", "tangent")],
)
def test_the_outputs_as_objectives(name, cost, mode):
    backend = BACKENDS[name]
    times = np.array([0.5, 1.0])
    y0 = backend.array({"a": 1.0, "b": 0.0})
    found = rka.sensitivities(
        exchange,
        (0, 1),
        y0,
        1.0,
        t_eval=times,
        cost=cost,
        mode=mode,
        engine=backend.engine,
        **TIGHT,
    )
    left = np.exp(-times)
    assert_close(found.value, {"a": left, "b": 1 - left}, 1e-8)
    assert_close(found.d_params, {"a": -times * left, "b": times * left}, 1e-8)
    assert_close(found.d_y0["b"], {"a": 1 - left, "b": np.ones(2)}, 1e-8)


@pytest.mark.parametrize("wrap", [rka.jit, lambda f: f], ids=["jit", "plain"])
def test_terms_in_dicts_and_tuples_are_added_by_key(native, wrap):
    terminal = wrap(lambda y0, y, k: {"both": (y, y[0]), "first": y[0]})
    running = wrap(lambda t, y, k: {"first": 2 * y[0], "both": (y, 0 * t)})
    f = wrap(decay)
    for rtol in (1e-10, 1e-10, 1e-11):
        cost = rka.Cost(terminal, running)
        found = rka.sensitivities(f, (0, 1), [1.0, 2.0], 1.0, cost=cost, rtol=rtol, atol=1e-12)
        left = np.exp(-1)
        assert_close(found.value, {"both": (np.array([1.0, 2.0]), left), "first": 2 - left}, 1e-8)
        assert_close(found.d_params["both"][1], -left, 1e-8)


def test_a_cost_whose_keys_change_is_followed():
    for key in "ab":
        cost = rka.Cost(lambda y0, y, k, key=key: {key: y})
        assert list(rka.sensitivities(decay, (0, 1), 1.0, 1.0, cost=cost).value) == [key]


def test_a_tuple_of_one_shape_is_stacked():
    cost = rka.Cost(lambda y0, y, k: (y, 2 * y))
    assert rka.sensitivities(decay, (0, 1), 1.0, 1.0, cost=cost).value.shape == (2,)


def test_terms_that_are_not_laid_out_alike():
    cost = rka.Cost(lambda y0, y, k: {"a": y}, lambda t, y, k: {"b": y})
    with pytest.raises(ValueError, match="not laid out alike"):
        rka.sensitivities(decay, (0, 1), 1.0, 1.0, cost=cost)
