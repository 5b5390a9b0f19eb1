"""The same workloads in other libraries. Each function returns a call for the derivatives."""

import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from . import mechanistic
from .workloads import finished, gradient_call, leaves, objective, on_backend


def _times(problem):
    return np.asarray(problem.options.get("t_eval", problem.t_span), dtype=problem.y0.dtype)


def _tolerances(problem):
    return {name: problem.options[name] for name in ("rtol", "atol")}


def diffrax(problem):
    import diffrax
    import jax

    y0, ts = on_backend("jax", (problem.y0, _times(problem)))
    params = on_backend("jax", problem.params)

    def states(params):
        # Room for every step, so that nothing is recomputed, and no more: its quickest setting.
        return diffrax.diffeqsolve(
            diffrax.ODETerm(problem.f),
            diffrax.Dopri5(),
            *problem.t_span,
            problem.options.get("first_step"),
            y0,
            params,
            saveat=diffrax.SaveAt(ts=ts)
            if "t_eval" in problem.options
            else diffrax.SaveAt(t1=True),
            stepsize_controller=diffrax.PIDController(**_tolerances(problem)),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=_room(problem)),
        ).ys

    if "cost" in problem.options:
        return gradient_call("jax", lambda p: objective(problem, y0, ts, states(p), p), params)
    jacobian = jax.jit(jax.jacrev(lambda p: states(p)[-1]))
    return lambda: finished(jacobian(params))


def _room(problem):
    return 256 if "t_eval" in problem.options else 64


def torchdiffeq(problem, adjoint=False):
    import torch
    import torchdiffeq

    y0, ts = on_backend("torch", (problem.y0, _times(problem)))
    params = on_backend("torch", problem.params)
    options = {"first_step": problem.options.get("first_step")}

    def states(params):
        solver = torchdiffeq.odeint_adjoint if adjoint else torchdiffeq.odeint
        extra = (
            {"adjoint_params": leaves(params), "adjoint_options": {"norm": "seminorm"}}
            if adjoint
            else {}
        )
        return solver(
            lambda t, y: problem.f(t, y, params),
            y0,
            ts,
            **_tolerances(problem),
            options=options,
            **extra,
        )

    if "cost" in problem.options:
        return gradient_call("torch", lambda p: objective(problem, y0, ts, states(p), p), params)
    return lambda: torch.autograd.functional.jacobian(
        lambda *p: states(p)[-1], params, vectorize=True
    )


def torchdiffeq_adjoint(problem):
    return torchdiffeq(problem, adjoint=True)


def autograd_odeint(problem):
    from autograd.builtins import tuple as traced_tuple
    from autograd.scipy.integrate import odeint

    def rate(y, t, params):
        return problem.f(t, y, params)

    def loss(params):
        ys = odeint(
            rate, problem.y0, _times(problem), traced_tuple((params,)), **_tolerances(problem)
        )
        return objective(problem, problem.y0, _times(problem), ys, params)

    return gradient_call("autograd", loss, problem.params)


def _adams(tolerance):
    methods = {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"}
    return {"reltol": tolerance, "abstol": tolerance, **methods}


def casadi(problem):
    """CVODES with Adams methods and its adjoint, for the GLV workloads."""
    import casadi

    size, flat = len(problem.y0), np.concatenate([leaf.ravel() for leaf in problem.params])
    y, p = casadi.MX.sym("y", size), casadi.MX.sym("p", flat.size)
    rate = y * (p[:size] + casadi.reshape(p[size:], size, size).T @ y)
    options = _adams(problem.options["rtol"])
    integrator = casadi.integrator(
        "flow", "cvodes", {"x": y, "p": p, "ode": rate}, *problem.t_span, options
    )
    final = integrator(x0=problem.y0, p=p)["xf"]
    seeds = casadi.DM.ones(size) if "cost" in problem.options else casadi.DM(np.eye(size))
    function = casadi.Function("derivatives", [p], [casadi.jtimes(final, p, seeds, True)])

    def call():
        rows = function(flat).full().T
        return rows[:, :size], rows[:, size:]

    return call


def casadi_of_entries(name):
    """The same for a mechanistic model, as CasADi's quickest kind of graph, at a tenth of our
    tolerances, where its error is about ours."""
    import casadi

    functions = SimpleNamespace(exp=casadi.exp, cos=casadi.cos, roll=np.roll)
    problem, symbol = mechanistic.problem(name, functions), casadi.SX.sym
    t, y, p = symbol("t"), symbol("y", len(problem.y0)), symbol("p", len(problem.params))
    entries = (np.fromiter(casadi.vertsplit(vector), object) for vector in (y, p))
    ode = {"t": t, "x": y, "p": p, "ode": casadi.vertcat(*problem.f(t, *entries))}
    options = {**_adams(problem.options["rtol"] / 10), "max_num_steps": 100_000}
    integrator = casadi.integrator("flow", "cvodes", ode, *problem.t_span, options)
    params = casadi.MX.sym("p", len(problem.params))
    gradient = casadi.gradient(integrator(x0=problem.y0, p=params)["xf"][0], params)
    function = casadi.Function("gradient", [params], [gradient])
    return lambda: function(problem.params).full()


def solve_ivp(problem):
    from scipy.integrate import solve_ivp

    options = {"args": (problem.params,), **_tolerances(problem)}
    return lambda: solve_ivp(problem.f, problem.t_span, problem.y0, **options).y[:, -1]


@cache
def _petsc_program():
    if not shutil.which("pkg-config") or subprocess.call(["pkg-config", "--exists", "petsc"]):
        raise ImportError(
            "PETSc: apt-get install libpetsc-real-dev libopenblas0-pthread pkg-config"
        )
    folder = tempfile.TemporaryDirectory()
    flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", "petsc", "mpi"], text=True)
    source, program = Path(__file__).with_name("petsc_glv.c"), Path(folder.name, "petsc_glv")
    optimise = ["-O3", "-march=native", "-ffast-math"]
    subprocess.check_call(["cc", *optimise, source, *flags.split(), "-lm", "-o", program])
    return folder, program


def petsc(problem):
    """TSAdjoint on GLV. It times itself, and leaves its best time in `call.seconds`."""
    (folder, program), size = _petsc_program(), len(problem.y0)
    lanes = 1 if "cost" in problem.options else size
    repeats = 5 if lanes <= 100 else 2
    inputs, outputs = Path(folder.name, "params.bin"), Path(folder.name, "out.bin")
    environment = {**os.environ, "OMPI_MCA_btl": "self", "OMPI_MCA_ess_singleton_isolated": "1"}

    def call():
        np.concatenate([leaf.ravel() for leaf in problem.params]).tofile(inputs)
        arguments = [program, size, lanes, problem.options["rtol"], repeats, inputs, outputs]
        printed = subprocess.check_output(list(map(str, arguments)), env=environment, text=True)
        call.seconds = float(printed.split()[0])
        rows = np.fromfile(outputs).reshape(lanes, -1)
        return rows[:, :size], rows[:, size:]

    return call


PEERS = {
    "PETSc": petsc,
    "Diffrax": diffrax,
    "torchdiffeq odeint": torchdiffeq,
    "torchdiffeq odeint_adjoint": torchdiffeq_adjoint,
    "autograd odeint": autograd_odeint,
    "CasADi CVODES": casadi,
}
