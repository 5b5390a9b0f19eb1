"""Gradients on JAX under `jit`, beside Diffrax: the mechanistic models, and a neuron's resets."""

import time
from dataclasses import replace
from functools import reduce

import numpy as np

import rkadjoint as rka

from . import mechanistic, workloads
from .workloads import finished, gradient_call, on_backend

ROOM = {"epidemic": 320, "neuron": 2304, "reactions": 128, "bodies": 512, "ring": 224}
"""Diffrax is quickest with a checkpoint for every step, and few more."""


def by_diffrax(f, t_span, y0, params, tolerance, room, **options):
    """More steps than there is `room` for are an error, so that none is ever recomputed."""
    import diffrax

    return diffrax.diffeqsolve(
        diffrax.ODETerm(f),
        diffrax.Dopri5(),
        *t_span,
        None,
        y0,
        params,
        stepsize_controller=diffrax.PIDController(tolerance, tolerance),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=room),
        max_steps=room,
        **options,
    )


def warm_up():
    """So that a first call pays neither for an import nor for starting JAX."""
    import diffrax  # noqa: F401

    import rkadjoint_jax  # noqa: F401

    finished(on_backend("jax", np.ones(2)) + 1)


class Mechanistic:
    """A model of `mechanistic.py`, written with JAX's functions."""

    def __init__(self, name):
        import jax.numpy as jnp

        problem = mechanistic.problem(name, jnp)
        self.problem = replace(problem, f=lambda t, y, p: jnp.asarray(problem.f(t, y, p)))
        self.name, self.tolerance = name, problem.options["rtol"]

    def ours(self, scale=1):
        tolerances = dict.fromkeys(("rtol", "atol"), scale * self.tolerance)
        return workloads.ours(self.problem, "jax", **tolerances)

    def diffrax(self):
        f, t_span, room = self.problem.f, self.problem.t_span, ROOM[self.name]
        y0, params = on_backend("jax", (self.problem.y0, self.problem.params))
        return gradient_call(
            "jax", lambda p: by_diffrax(f, t_span, y0, p, self.tolerance, room).ys[-1, 0], params
        )

    def error(self, gradient):
        return workloads.error(gradient, self.name)


class Resets:
    """The time of a leaky neuron's last spike, by its drive, time constant and threshold."""

    params, tolerance = np.array([1.5, 10.0, 1.0]), 1e-8

    def __init__(self, spikes):
        self.spikes, self.end = spikes, 20.0 * spikes

    @staticmethod
    def charging(t, y, args):
        return (args[0] - y) / args[1]

    @staticmethod
    def threshold(t, y, args, **_):
        return y - args[2]

    def ours(self, scale=1):
        spike = rka.Event(self.threshold, lambda t, y: 0 * y, terminal=self.spikes)
        options = dict.fromkeys(("rtol", "atol"), scale * self.tolerance)
        options |= {"events": spike, "max_events": self.spikes, "max_steps": 50 * self.spikes}
        return gradient_call(
            "jax",
            lambda p: rka.solve(self.charging, (0, self.end), 0.0, p, **options).t_final,
            on_backend("jax", self.params),
        )

    def _next_spike(self, t, params):
        """Diffrax can only stop at an event, so it starts anew after each."""
        import diffrax
        import optimistix

        spike = diffrax.Event(self.threshold, optimistix.Newton(self.tolerance, self.tolerance))
        problem = self.charging, (t, self.end), 0.0, params, self.tolerance
        return by_diffrax(*problem, room=16, event=spike).ts[-1]

    def diffrax(self):
        import jax

        def last(params):
            def body(t, _):
                return self._next_spike(t, params), None

            return jax.lax.scan(body, np.float64(0), length=self.spikes)[0]

        return gradient_call("jax", last, on_backend("jax", self.params))

    def error(self, gradient):
        drive, tau, threshold = self.params
        gap = drive - threshold
        exact = self.spikes * np.array([tau / drive - tau / gap, np.log(drive / gap), tau / gap])
        return float(np.abs(gradient - exact).max() / np.abs(exact).max())


class ResetsInPython(Resets):
    """Diffrax's solve is compiled, but the loop over the spikes is Python's."""

    def diffrax(self):
        import jax

        next_spike, (start, params) = (
            jax.jit(self._next_spike),
            on_backend("jax", (0.0, self.params)),
        )

        def last(params):
            return reduce(lambda t, _: next_spike(t, params), range(self.spikes), start)

        return lambda: finished(jax.grad(last)(params))


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


class _Timed:
    """`prepare` makes the first call, so that compilation is timed apart."""

    timeout = 600

    def prepare(self, contest, library):
        warm_up()
        self.contest, self.call = contest, getattr(contest, library)()
        self.first_call, self.result = timed(self.call)

    def time_gradient(self, *_):
        self.call()

    def track_first_call(self, *_):
        return self.first_call

    def track_error(self, *_):
        return self.contest.error(self.result)

    track_first_call.unit, track_error.unit = "seconds", "relative error"


class SmallModels(_Timed):
    params = (list(mechanistic.MODELS), ["ours", "diffrax"])
    param_names = ("model", "library")

    def setup(self, model, library):
        self.prepare(Mechanistic(model), library)


class Spikes(_Timed):
    params = ([10, 100, 1000, 10_000], ["ours", "diffrax"])
    param_names = ("spikes", "library")

    def setup(self, spikes, library):
        self.prepare(Resets(spikes), library)
