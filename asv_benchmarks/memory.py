"""asv: peak memory. Sizes are listed smallest first."""

import numpy as np

import rkadjoint as rka
from rkadjoint import problems

from .workloads import BACKENDS, by_sensitivities, finished, on_backend, total


def _relaxation(t, y, rates):
    return rates * (rka.namespace(y).sin(t) - y)


class LongRun:
    """With 20 checkpoints, memory must hardly grow with the steps."""

    params = (BACKENDS, [100, 100_000], [50, 500], ["per_stage", "deferred"])
    param_names = ("backend", "states", "steps", "pullback")
    timeout = 600

    def peakmem_gradient(self, backend, states, steps, pullback):
        problem = problems.Problem(
            _relaxation, (0.0, 1.0), np.ones(states), np.linspace(1, 2, states)
        )
        options = {"cost": rka.Cost(terminal=total), "checkpoints": 20, "max_step": 1 / steps}
        by_sensitivities(problem, backend, **options, _route=pullback)()


class ManyObjectives:
    """The heat equation, with every grid point an objective."""

    params = (BACKENDS, [4, 50])
    param_names = ("backend", "points")
    timeout = 1800

    def peakmem_matrix(self, backend, points):
        by_sensitivities(problems.heat(points), backend)()


class Ensemble:
    """`vmap` of a gradient, over copies of the lynx and hare model."""

    params = (["jax", "torch"], [2, 10_000])
    param_names = ("backend", "members")
    timeout = 1800

    def peakmem_gradients(self, backend, members):
        problem = problems.lynx_hare()
        y0, rates = on_backend(
            backend, (problem.y0, np.linspace(0.9, 1.1, members)[:, None] * problem.params)
        )
        if backend == "jax":
            import jax as transforms
        else:
            import torch.func as transforms
        gradient = transforms.grad(lambda p: rka.solve(problem.f, (0, 1), y0, p).y_final[0])
        finished(transforms.vmap(gradient)(rates))
