"""The benchmark workloads, and rkadjoint's way of running each on each backend."""

from dataclasses import replace
from functools import cache

import numpy as np

import rkadjoint as rka
from rkadjoint import problems

from . import mechanistic

BACKENDS = ["autograd", "jax", "torch"]
MODES = [
    "adjoint",
    "tangent",
    "continuous_forward",
    "continuous_adjoint",
    "backsolve",
    "finite_difference",
]


def total(y0, y_final, params):
    return rka.namespace(y_final).sum(y_final)


def _network(t, y, weights):
    tanh = rka.namespace(y).tanh
    return tanh(tanh(y @ weights[0]) @ weights[1]) @ weights[2]


def neural(rows):
    random, widths = np.random.default_rng(0), [(16, 128), (128, 128), (128, 16)]
    weights = tuple(random.normal(0, 1.5 / np.sqrt(w[0]), w).astype(np.float32) for w in widths)
    y0 = random.normal(size=(rows, 16)).astype(np.float32)
    options = {"rtol": 1e-5, "atol": 1e-5, "wrt": "params", "cost": rka.Cost(terminal=total)}
    return problems.Problem(_network, (0.0, 5.0), y0, weights, options)


@cache
def workload(name, size=None):
    """The size counts species, or points for `heat`, or rows for `neural`."""
    if name in mechanistic.MODELS:
        return mechanistic.problem(name)
    if name == "jacobian":
        return problems.glv(size)
    if name == "gradient":
        glv = problems.glv(size)
        return replace(glv, options={**glv.options, "cost": rka.Cost(terminal=total)})
    if name == "heat":
        return problems.heat(size)
    return neural(size or 256) if name == "neural" else problems.lynx_hare()


def leaves(tree):
    parts = tree if isinstance(tree, tuple | list) else [tree]
    return [
        x for part in parts for x in (leaves(part) if isinstance(part, tuple | list) else [part])
    ]


def map_leaves(function, tree):
    return tuple(map(function, tree)) if isinstance(tree, tuple) else function(tree)


@cache
def exact(name, size=None):
    """The derivatives by the parameters."""
    problem = workload(name, size)
    if name in ("jacobian", "gradient"):
        matrix = problem.reference().d_params
        return matrix if name == "jacobian" else tuple(leaf.sum(axis=0) for leaf in matrix)
    double = {key: map_leaves(np.float64, getattr(problem, key)) for key in ("y0", "params")}
    tight = dict.fromkeys(("rtol", "atol"), 1e-13 if name in mechanistic.MODELS else 1e-11)
    return problem.sensitivities(**double, method="dop853", dt=None, **tight).d_params


def error(derivatives, name, size=None):
    """The largest error, relative to the largest derivative."""
    pairs = list(zip(leaves(derivatives), leaves(exact(name, size)), strict=True))
    worst = max(
        np.abs(np.asarray(found).reshape(right.shape) - right).max() for found, right in pairs
    )
    return float(worst / max(np.abs(right).max() for _, right in pairs))


def on_backend(backend, tree):
    if backend == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)
        return map_leaves(jax.numpy.asarray, tree)
    if backend == "torch":
        import torch

        return map_leaves(torch.tensor, tree)
    return tree


def finished(result):
    """Wait for JAX, which returns before it has computed."""
    for leaf in leaves(result):
        getattr(leaf, "block_until_ready", int)()
    return result


def gradient_call(backend, loss, params):
    """A call that gives the gradient of `loss`, in the framework's usual way."""
    if backend == "jax":
        import jax

        compiled = jax.jit(jax.grad(loss))
        return lambda: finished(compiled(params))
    if backend == "torch":
        import torch

        tracked = map_leaves(lambda x: x.clone().requires_grad_(), params)
        return lambda: torch.autograd.grad(loss(tracked), leaves(tracked))
    import autograd

    return lambda: autograd.grad(loss)(params)


def objective(problem, y0, ts, ys, params):
    """The problem's cost, from the states at its output times or else at its two ends."""
    cost = problem.options["cost"]
    return cost.observed(ts, ys, params) if cost.observed else cost.terminal(y0, ys[-1], params)


def by_sensitivities(problem, backend, jit=False, **changes):
    y0, params = on_backend(backend, problem.y0), on_backend(backend, problem.params)
    options = {**problem.options, **changes}

    def matrix(params):
        return rka.sensitivities(problem.f, problem.t_span, y0, params, **options).d_params

    if jit:
        import jax

        matrix = jax.jit(matrix)
    return lambda: finished(matrix(params))


def loss_by_solve(problem, backend, **changes):
    y0 = on_backend(backend, problem.y0)
    options = {k: v for k, v in {**problem.options, **changes}.items() if k not in ("cost", "wrt")}

    def loss(params):
        solution = rka.solve(problem.f, problem.t_span, y0, params, **options)
        ys = [solution.y_final] if solution.ys is None else solution.ys
        return objective(problem, y0, solution.ts, ys, params)

    return loss


def ours(problem, backend, **changes):
    """A whole matrix comes from `sensitivities`; a gradient from the framework, through `solve`."""
    if "cost" not in problem.options:
        return by_sensitivities(problem, backend, **changes)
    loss = loss_by_solve(problem, backend, **changes)
    return gradient_call(backend, loss, on_backend(backend, problem.params))


def jitted(problem):
    return replace(problem, f=rka.jit(problem.f))


def plain_solve(problem):
    tolerances = {name: problem.options[name] for name in ("rtol", "atol")}
    return lambda: (
        rka.solve(problem.f, problem.t_span, problem.y0, problem.params, **tolerances).y_final
    )


def whole_matrix(problem, **changes):
    return by_sensitivities(problem, "autograd", cost=None, wrt=("y0", "params"), **changes)


def hessian_vector_call(problem, backend):
    """A call that gives the Hessian of the cost times a vector, by the framework's own means."""
    loss, params = loss_by_solve(problem, backend), on_backend(backend, problem.params)
    if backend == "jax":
        import jax

        compiled = jax.jit(lambda p, v: jax.jvp(jax.grad(loss), (p,), (v,))[1])
        return lambda: finished(compiled(params, params))
    if backend == "torch":
        import torch

        return lambda: torch.autograd.functional.vhp(lambda *p: loss(p), params, params)[1]
    import autograd

    return lambda: autograd.make_hvp(loss)(params)[0](params)
