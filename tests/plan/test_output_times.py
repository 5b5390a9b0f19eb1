"""Output times in any order, with repeats, and in a batch of any number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from models import TIGHT, decay

SHUFFLED = np.array([2.0, 0.5, 1.0, 0.5, 0.0])
RATES = np.array([1.0, 2.0, 3.0])
RAGGED = [[2.0, 1.0], [1.0, 3.0, 2.0], []]
PADDED = np.array([[2.0, 1.0, np.nan], [1.0, 3.0, 2.0], [np.nan] * 3])


def assert_same(found, expected):
    np.testing.assert_allclose(np.asarray(found), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("span", [(0, 2), (2, 0)])
def test_the_outputs_come_in_the_order_asked_for(eager, span):
    sol = rka.solve(decay, span, eager.array(1.0), 1.0, t_eval=SHUFFLED, **TIGHT)
    assert_same(sol.ts, SHUFFLED)
    assert_same(sol.ys, np.exp(span[0] - SHUFFLED))


def test_a_gradient_through_unsorted_outputs_and_their_times(backend):
    weights = backend.array(np.arange(5.0))

    def loss(x):
        sol = rka.solve(decay, (-1, 3), backend.array(1.0), x[0], t_eval=x[1:], **TIGHT)
        return (sol.ys * weights).sum()

    terms = -np.arange(5.0) * np.exp(-1 - SHUFFLED)
    found = backend.grad(loss, [1.0, *SHUFFLED])
    assert_close(found, np.array([terms @ (1 + SHUFFLED), *terms]), 1e-7)


def test_times_that_a_compiler_traces_are_sorted_too():
    ys = jax.jit(lambda ts: rka.solve(decay, (0, 2), jnp.ones(()), 1.0, t_eval=ts, **TIGHT).ys)
    assert_same(ys(SHUFFLED), np.exp(-SHUFFLED))


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_the_jacobian_of_unsorted_outputs(eager, mode):
    options = dict(t_eval=SHUFFLED, cost="ys", wrt=("params", "t_eval"), mode=mode, **TIGHT)
    found = rka.sensitivities(decay, (0, 3), eager.array(1.0), 1.0, **options)
    assert_same(found.value, np.exp(-SHUFFLED))
    assert_same(found.d_params, -SHUFFLED * np.exp(-SHUFFLED))
    assert_same(found.d_t_eval, np.diag(-np.exp(-SHUFFLED)))


def test_an_observed_cost_sees_the_order_asked_for(native):
    weights = np.arange(5.0)
    cost = rka.Cost(observed=rka.jit(lambda ts, ys, p: (weights * (ys + ts)).sum()))
    f = rka.jit(decay)
    for times in (np.sort(SHUFFLED), SHUFFLED, SHUFFLED[::-1], np.sort(SHUFFLED)):
        found = rka.sensitivities(f, (0, 3), 1.0, 1.0, t_eval=times, cost=cost, **TIGHT)
        assert_same(found.value, weights @ (np.exp(-times) + times))
        assert_same(found.d_params, -weights @ (times * np.exp(-times)))


def test_ragged_times_are_padded_with_nan(backend):
    options = dict(t_eval=RAGGED, batch=("params", "t_eval"), **TIGHT)
    sol = rka.solve(decay, (0, 3), backend.array(1.0), RATES, **options)
    assert_same(sol.ts, PADDED)
    assert_same(sol.ys, np.exp(-RATES[:, None] * PADDED))


def test_the_padding_has_no_part_in_a_gradient(backend):
    def loss(rates):
        options = dict(t_eval=RAGGED, batch=("params", "t_eval"), **TIGHT)
        ys = rka.solve(decay, (0, 3), backend.array(1.0), rates, **options).ys
        return ys[0, :2].sum() + ys[1].sum()

    expected = -np.nansum(PADDED * np.exp(-RATES[:, None] * PADDED), axis=1)
    assert_close(backend.grad(loss, RATES), expected, 1e-7)


def test_the_jacobian_of_ragged_outputs(native):
    options = dict(t_eval=[np.array(x) for x in RAGGED], batch=("params", "t_eval"), **TIGHT)
    found = rka.sensitivities(decay, (0, 3), 1.0, RATES, cost="ys", **options)
    assert_same(found.d_params, -PADDED * np.exp(-RATES[:, None] * PADDED))


@pytest.mark.parametrize(
    ("times", "message"), [(RAGGED, "ragged"), ([[1, 2], [2, 1], [1, 2]], "different orders")]
)
def test_an_observed_cost_needs_one_order_for_all_members(times, message):
    cost = rka.Cost(observed=lambda ts, ys, p: ys[0])
    with pytest.raises(ValueError, match=f"{message}.*cost='ys'"):
        rka.sensitivities(decay, (0, 3), 1.0, 1.0, cost=cost, t_eval=times, batch="t_eval")
