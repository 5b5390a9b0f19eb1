"""Branches of a recorded model, which the native engine steps onto with nothing declared."""

import math

import numpy as np
import pytest
from scipy import special

import rkadjoint as rka
from frameworks import EVERY_ENGINE, assert_close
from hybrid_models import slowing
from models import TIGHT

NATIVE = [name for name in EVERY_ENGINE if "native" in name]


def saturating(t, y, p):
    return -p[0] * rka.namespace(y).minimum(y, p[1])


def saturated(p):
    return p[1] * rka.namespace(p).exp(-5 * p[0] + (1 - p[1]) / p[1])


@pytest.mark.parametrize("every_engine", NATIVE, indirect=True)
def test_a_kink_has_its_first_and_second_derivatives(every_engine):
    def final(p):
        return rka.solve(saturating, (0, 5), 1.0, p, **TIGHT).y_final

    for c in (0.3, 0.37, 0.61):
        p = np.array([0.9, c])
        assert_close(every_engine.grad(final, p), every_engine.grad(saturated, p), 1e-8)
    assert_close(every_engine.hessian(final, p), every_engine.hessian(saturated, p), 1e-7)


def test_a_declared_kink_on_the_frameworks_engine(eager):
    def final(p):
        return rka.solve(
            saturating, (0, 5), 1.0, p, events=lambda t, y, p: y - p[1], **TIGHT
        ).y_final

    for c in (0.3, 0.37, 0.61):
        p = np.array([0.9, c])
        assert_close(eager.grad(final, p), eager.grad(saturated, p), 1e-8)


TABLE = np.array([1.0, -2.0, 4.0, 0.5])
INTEGRALS = {
    "a short pulse": (lambda t, p: 1.0 if p < t < p + 1e-3 * p else 0.0, 0.5e-3, 1e-3),
    "a pulse by abs": (lambda t, p: np.where(abs(t - 2) < p / 100, 1.0, 0.0), 0.01, 0.02),
    "a pulse that repeats": (lambda t, p: 1.0 if t % 1 < p / 100 else 0.0, 0.02, 0.04),
    "sign": (lambda t, p: np.sign(t - p), 3.0, -2.0),
    "floor": (lambda t, p: math.floor(t + p), 8.0, 4.0),
    "a table of steps": (lambda t, p: TABLE[min(int(t + p), 3)], 3.25, -0.5),
    "knots": (lambda t, p: np.interp(t + p, [1, 1.001, 1.002, 3], [0, 1, 0, 0]), 1e-3, 0.0),
    "copysign": (lambda t, p: math.copysign(1, t - p), 3.0, -2.0),
    "a pole": (lambda t, p: 1.0 if 1 / (t - p) > 1 else 0.0, 1.0, 0.0),
    "the wrap of an angle": (
        lambda t, p: np.arctan2(np.sin(t + p), np.cos(t + p)),
        10 - 2 * np.pi * (4.5 - np.pi),
        4 - 2 * np.pi,
    ),
    "argmax": (lambda t, p: TABLE[np.argmax(np.array([p, t]))], -6.5, 3.0),
    "sort": (lambda t, p: np.sort(np.array([3, t, p]))[0], 1.875, 3.5),
    "a test of a kink": (lambda t, p: 1.0 * (np.maximum(np.sin((t - p) / 2), 0) > 0), 3.5, -1.0),
    "a maximum that is found again": (lambda t, p: 1.0 * (np.maximum(t, p) == t), 3.5, -1.0),
    "nested": (lambda t, p: 2.0 if (1.0 if t > p else -1.0) * t > 0 else 0.0, 7.0, -2.0),
}


@pytest.mark.parametrize("name", INTEGRALS)
def test_every_kind_of_switch(native, name):
    rate, value, derivative = INTEGRALS[name]
    found = rka.sensitivities(lambda t, y, p: rate(t, p), (0, 4), 0.0, 0.5)
    assert (found.value, found.d_params) == pytest.approx((value, derivative), abs=1e-9)


def test_switches_at_one_time_have_their_own_derivatives(native):
    found = rka.sensitivities(slowing, (0, 2), np.full(2, 3.0), np.array([2.0, 0.5, 1.0]))
    assert_close(found.d_y0, np.eye(2) / 4, 1e-9)


def test_a_switch_in_a_running_cost(native):
    cost = rka.Cost(running=lambda t, y, p: 1.0 if y > p else 0.0)
    found = rka.sensitivities(lambda t, y, p: -y, (0, 2), 1.0, 0.5, cost=cost, **TIGHT)
    assert (found.value, found.d_params) == pytest.approx((np.log(2), -2), rel=1e-8)


def test_what_cannot_be_located_is_solved_as_it_comes(native):
    def draining(t, y):
        return -np.sqrt(np.maximum(y, 0))

    assert abs(rka.solve(draining, (0, 3), 1.0).y_final) < 1e-6


def test_fixed_steps_and_networks_are_left_alone(native):
    p = np.array([0.9, 0.3])
    assert_close(rka.solve(saturating, (0, 5), 1.0, p, dt=1.25).grid, np.arange(5) * 1.25, 0)
    inner, outer = np.random.default_rng(0).normal(size=(2, 64, 4)) / 4
    network = (lambda t, y: np.maximum(inner @ y, 0) @ outer), (0, 1), np.ones(4)
    assert rka.solve(*network).stats == rka.solve(*network, engine="framework").stats


def test_the_seams_of_smooth_functions_are_no_switches(native):
    def f(t, y):
        seams = special.expit(y), np.logaddexp(0, y), np.sinc(y), special.exprel(y), np.isfinite(y)
        return -sum(seams) - np.linalg.solve(np.array([[y, 2], [0.5, 0]]), np.ones(2))[1] / 9

    problem = f, (0, 0.3), 0.7
    assert rka.solve(*problem).y_final < 0
    assert rka.solve(*problem).stats == rka.solve(*problem, engine="framework").stats


@pytest.mark.parametrize("every_engine", ["autograd", "jax", "torch"], indirect=True)
@pytest.mark.steps_over_a_jump
def test_a_jump_that_is_not_located_is_warned_of(every_engine):
    def final(p):
        return rka.solve(slowing, (0, 2), every_engine.array(3.0), p).y_final

    with pytest.warns(RuntimeWarning, match="miss any movement of that switch"):
        every_engine.grad(final, np.array([2.0, 0.5, 1.0]))
