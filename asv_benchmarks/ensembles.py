"""The gradient over an ensemble of Van der Pol oscillators, each with its own damping and steps."""

import resource
import sys
from contextlib import nullcontext
from functools import cache
from unittest.mock import patch

import numpy as np

import rkadjoint as rka

from . import mechanistic, stiff
from .on_jax import by_diffrax
from .workloads import gradient_call, on_backend

SPAN, START, TOLERANCE = (0.0, 10.0), np.array([2.0, 0.0]), 1e-6
ROOM = 128
"""Diffrax is quickest with a checkpoint for every step, and few more."""


def oscillator(t, y, damping):
    return rka.namespace(y).stack([y[1], damping * (1 - y[0] ** 2) * y[1] - y[0]])


def dampings(members):
    return np.linspace(0.5, 3.0, members)


def final(damping, tolerance=TOLERANCE, **options):
    options = {"rtol": tolerance, "atol": tolerance, **options}
    return rka.solve(oscillator, SPAN, START, damping, **options).y_final


def _squares(finals):
    return (finals**2).sum()


def _batch(backend, members, **options):
    def loss(dampings):
        return _squares(final(dampings, batch="params", **options))

    return gradient_call(backend, loss, on_backend(backend, dampings(members)))


def _mapped(function, members):
    import jax

    inputs = on_backend("jax", dampings(members))
    return gradient_call("jax", lambda x: _squares(jax.vmap(function)(x)), inputs)


def _diffrax(damping):
    return by_diffrax(oscillator, SPAN, on_backend("jax", START), damping, TOLERANCE, ROOM).ys[-1]


def _without_jit(members):
    import jax

    gradient, inputs = jax.vmap(jax.grad(lambda x: _squares(final(x)))), dampings(members)
    return lambda: np.asarray(gradient(on_backend("jax", inputs)))


WAYS = {
    "Diffrax": lambda members: _mapped(_diffrax, members),
    "jax, `vmap`": lambda members: _mapped(final, members),
    "jax, `batch`": lambda members: _batch("jax", members),
    "jax, `vmap` without `jit`": _without_jit,
    "autograd, `batch`": lambda members: _batch("autograd", members),
}


@cache
def exact(members):
    return _batch("autograd", members, tolerance=1e-12, method="dop853")()


def error(gradient):
    right = exact(len(gradient))
    return float(np.abs(gradient - right).max() / np.abs(right).max())


class Ensemble:
    params = (list(WAYS), [1, 256, 10_000])
    param_names = ("way", "members")
    timeout = 600

    def setup(self, way, members):
        self.call = WAYS[way](members)
        self.result = self.call()

    def time_gradient(self, *_):
        self.call()

    def peakmem_gradient(self, *_):
        self.call()

    def track_error(self, *_):
        return error(self.result)

    track_error.unit = "relative error"


KINDS = ("van_der_pol", *mechanistic.MODELS, "robertson")


def _on_members(problem, options, is_gradient, in_slots=True):
    """Return the call that solves a batch, or takes the gradients of its first final components."""
    options = {**options, "batch": "params", "throw": False}
    function = rka.solve
    if is_gradient:
        function = rka.sensitivities
        options["cost"] = rka.Cost(terminal=mechanistic.first)

    def call():
        # No option turns the slots off.
        with nullcontext() if in_slots else patch("rkadjoint_native.policy.FEWEST_MEMBERS", np.inf):
            return function(*problem, **options)

    return call


def of_kind(name, members, is_gradient, in_slots):
    """The call for members whose parameters differ by up to a tenth. A few of the stars collide."""
    options = {"rtol": TOLERANCE, "atol": TOLERANCE}
    if name == "van_der_pol":
        f, end, y0, params = oscillator, SPAN[1], START, 1.5
    elif name in stiff.MODELS:
        f, end, y0, params = stiff.MODELS[name]()
        options |= {"method": "rodas5p", "atol": stiff.ATOL_SHARE * TOLERANCE}
    else:
        f, end, y0, params = mechanistic.MODELS[name](mechanistic.FOR_SCIPY[name])
    spread = np.random.default_rng(0).uniform(0.9, 1.1, (members, *np.shape(params)))
    problem = rka.jit(f), (0, end), np.array(y0, float), params * spread
    return _on_members(problem, options, is_gradient, in_slots)


def mixed(members, is_gradient, is_sorted):
    """The call for oscillators of which the stiffest takes thirty times the steps of the least."""
    damping = np.geomspace(0.3, 300, members)
    if not is_sorted:
        damping = np.random.default_rng(0).permutation(damping)
    problem = rka.jit(oscillator), SPAN, START, damping
    return _on_members(problem, {"rtol": TOLERANCE, "atol": TOLERANCE}, is_gradient)


def print_growth(way, members):
    """In megabytes, of this process's peak, from one member to many."""
    unit, peaks = 1 if sys.platform == "darwin" else 1024, []
    for count in (1, members):
        WAYS[way](count)()
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6)
    print(round(peaks[1] - peaks[0]))
