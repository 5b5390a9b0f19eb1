"""The adjoint is the exact derivative of the accepted steps."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close, to_numpy
from models import PARAMS, SPAN, Y0, observed, pendulum, running, terminal
from oracle import complex_step, frozen_solve
from rkadjoint._methods.catalogue import METHODS, find_method

T_EVAL = np.array([0.2, 0.55, 0.9, 0.9, 1.7])
TERMS = {"terminal": terminal, "running": running, "observed": observed}


def frozen_objective(method, grid, kinds, y0, p):
    def extended(t, z, p):
        return np.concatenate([pendulum(t, z[:2], p), running(t, z[:2], p)])

    z, zs = frozen_solve(extended, method, grid, np.concatenate([y0, np.zeros(2)]), p, T_EVAL)
    terms = {
        "terminal": terminal(y0, z[:2], p),
        "running": z[2:],
        "observed": observed(T_EVAL, zs[:, :2], p),
    }
    return sum(terms[kind] for kind in kinds) if kinds else z[:2]


def check_against_frozen_steps(backend, method, kinds, **options):
    cost = rka.Cost(**{kind: TERMS[kind] for kind in kinds}) if kinds else None
    steps = {"dt": 0.13} if find_method(method).b_embedded is None else {"rtol": 1e-5}
    result = rka.sensitivities(
        pendulum,
        SPAN,
        *backend.array((Y0, PARAMS)),
        method=method,
        cost=cost,
        t_eval=T_EVAL,
        **(steps | options),
    )
    grid = to_numpy(result.solution.grid)
    assert_close(result.value, frozen_objective(method, grid, kinds, Y0, PARAMS), 1e-12)
    assert_close(
        result.d_y0,
        complex_step(lambda y0: frozen_objective(method, grid, kinds, y0, PARAMS), Y0),
        1e-11,
    )
    assert_close(
        result.d_params,
        complex_step(lambda p: frozen_objective(method, grid, kinds, Y0, p), PARAMS),
        1e-11,
    )


@pytest.mark.parametrize("method", METHODS)
def test_every_method_with_all_kinds_of_cost(backend, method):
    # The check is exact on any steps, and Heun's low order would otherwise take thousands.
    few_steps = {"rtol": 1e-3, "atol": 1e-4} if method == "heun" else {}
    check_against_frozen_steps(backend, method, list(TERMS), **few_steps)


@pytest.mark.parametrize("kinds", [[], *[[kind] for kind in TERMS]], ids=str)
def test_each_kind_of_cost_alone(backend, kinds):
    check_against_frozen_steps(backend, "dopri5", kinds)


@pytest.mark.parametrize("method", ["rk4", "tsit5", "dop853"])
@pytest.mark.parametrize("options", [{"mode": "tangent"}, {"_route": "deferred"}], ids=str)
def test_tangents_and_the_deferred_pullback(backend, method, options):
    check_against_frozen_steps(backend, method, list(TERMS), **options)


def test_a_users_own_tableau(backend):
    ralston = rka.Tableau([[2 / 3]], [1 / 4, 3 / 4], b_embedded=[1, 0], order=2)
    check_against_frozen_steps(backend, ralston, list(TERMS), rtol=1e-3, atol=1e-4)


def test_the_frameworks_gradient_is_that_of_the_frozen_steps(backend):
    grids = []

    def loss(p):
        solution = rka.solve(pendulum, SPAN, Y0, p, t_eval=T_EVAL, rtol=1e-4)
        grids.append(solution.grid)
        return observed(solution.ts, solution.ys, p)[1]

    found = backend.grad(loss, PARAMS)
    grid = to_numpy(grids[0])
    assert_close(
        found,
        complex_step(lambda p: frozen_objective("dopri5", grid, ["observed"], Y0, p)[1], PARAMS),
        1e-11,
    )


def test_nested_params_and_a_matrix_state_keep_their_layout(backend):
    def f(t, y, p):
        return p["linear"][0] @ y * p["linear"][1][0] + t * p["offset"][None, :]

    y0 = np.arange(6.0).reshape(2, 3) / 5
    matrix, offset = np.array([[0.1, -1.0], [0.8, -0.2]]), np.array([0.5, -0.5, 1.0])
    params = {
        "linear": (backend.array(matrix), [0.9]),
        "offset": backend.array(offset),
        "name": "a",
    }
    result = rka.sensitivities(f, SPAN, backend.array(y0), params)
    grid = to_numpy(result.solution.grid)

    def final(y0=y0, matrix=matrix, scale=0.9, offset=offset):
        return frozen_solve(f, "dopri5", grid, y0, {"linear": (matrix, [scale]), "offset": offset})[
            0
        ]

    assert result.d_params["name"] is None
    assert_close(result.d_y0, complex_step(lambda x: final(y0=x), y0), 1e-11)
    assert_close(
        result.d_params["linear"][0], complex_step(lambda x: final(matrix=x), matrix), 1e-11
    )
    assert_close(
        result.d_params["linear"][1][0], complex_step(lambda x: final(scale=x), 0.9), 1e-11
    )
    assert_close(result.d_params["offset"], complex_step(lambda x: final(offset=x), offset), 1e-11)


def test_a_state_that_is_a_tree(backend):
    def f(t, y, p):
        slope = pendulum(t, rka.namespace(y["angle"]).stack([y["angle"], y["rest"][0][0]]), p)
        return {"angle": slope[0], "rest": (slope[1:],)}

    y0 = backend.array({"angle": Y0[0], "rest": (Y0[1:],)})
    tree = rka.sensitivities(f, SPAN, y0, backend.array(PARAMS), t_eval=T_EVAL)
    flat = rka.sensitivities(pendulum, SPAN, Y0, PARAMS, t_eval=T_EVAL)
    assert_close(tree.solution.ys["rest"][0], flat.solution.ys[:, 1:], 1e-12)
    assert_close(tree.d_y0["angle"]["rest"][0], flat.d_y0[0, 1:], 1e-11)
    assert_close(tree.d_params["rest"][0], flat.d_params[1:], 1e-11)
    found = backend.grad(lambda y0: rka.solve(f, SPAN, y0, PARAMS).y_final["angle"], to_numpy(y0))
    assert_close(found, tree.d_y0["angle"], 1e-11)


def test_what_wrt_leaves_out_is_none(backend):
    result = rka.sensitivities(pendulum, SPAN, Y0, PARAMS, wrt="y0", backend=backend.name)
    assert result.d_params is None
    assert result.d_t0 is None
    assert_close(result.d_y0, rka.sensitivities(pendulum, SPAN, Y0, PARAMS).d_y0, 1e-11)


def test_single_precision(backend):
    single = rka.sensitivities(pendulum, SPAN, *backend.array((np.float32(Y0), np.float32(PARAMS))))
    assert to_numpy(single.d_params).dtype == to_numpy(single.solution.grid).dtype == np.float32
    assert_close(single.d_params, rka.sensitivities(pendulum, SPAN, Y0, PARAMS).d_params, 1e-3)


def test_deferred_cotangents_in_uneven_blocks_and_several_chunks(backend, monkeypatch):
    for loops in ("rkadjoint.backend.Loops", "rkadjoint_jax._loops.JaxLoops"):
        monkeypatch.setattr(f"{loops}.deferred_bytes", 1500)
    monkeypatch.setattr("rkadjoint.backend.Loops.deferred_steps", 12)
    glv = rka.problems.glv(7)
    found = rka.sensitivities(
        lambda t, y, params: glv.f(t, y, params[:2]),
        glv.t_span,
        *backend.array((glv.y0, (*glv.params, np.ones(2)))),
        **glv.options,
        _route="deferred",
    )
    assert_close(found.d_params, (*glv.reference().d_params, np.zeros((7, 2))), 1e-6)
