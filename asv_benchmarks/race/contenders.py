"""How each library is called at its best.

A contender is a function of a model, a job and one of its variants. It returns a function of the
tolerance, which returns the call that is timed. Each imports its library only when it is used.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

import rkadjoint as rka

from . import formulas, models
from .models import MEMBERS, OUTPUTS

MOST_STEPS = 100_000
WITH_DERIVATIVES = ("gradient", "jacobian")


def _from_jacobian(model, job, ys, jacobian):
    """Return the Jacobian of the outputs, or the gradient that follows from it."""
    return jacobian if job == "jacobian" else np.tensordot(ys - model.data, jacobian, 2)


def _for_each_member(model, job, solve):
    """Turn `solve(params)` into the call for a single solve or for the batch."""
    if job == "solve":
        return lambda: solve(model.params)
    batch = model.batch
    return lambda: [solve(params) for params in batch]


# rkadjoint


def ours(model, job, variant):
    """Call `solve` or `sensitivities` on a model under `rka.jit`."""
    method, _, mode = variant.partition(", ")
    data = model.data
    problem = rka.jit(model.rate_with(np)), (0.0, model.times[-1]), model.y0
    squares = rka.Cost(observed=rka.jit(lambda ts, ys, p: 0.5 * np.sum((ys - data) ** 2)))

    def at(tolerance):
        options = {"method": method, "t_eval": model.times, "engine": "native"}
        options |= {"rtol": tolerance, "atol": tolerance * model.atol_share}
        if job == "solve":
            return lambda: rka.solve(*problem, model.params, **options).ys
        if job == "batch":
            batch = model.batch
            # A few of the stars collide.
            options |= {"batch": "params", "throw": False}
            return lambda: rka.solve(*problem, batch, **options).ys
        options |= {"cost": squares if job == "gradient" else "ys", "wrt": "params", "mode": mode}
        return lambda: rka.sensitivities(*problem, model.params, **options).d_params

    return at


def _our_variants(model, job):
    methods = ["rodas5p"] if model.is_stiff else ["tsit5", "vern7", "vern9"]
    mode = {"gradient": ", adjoint", "jacobian": ", tangent"}.get(job, "")
    return [method + mode for method in methods]


# heyoka

HEYOKA_UNROLLS = 25
"""The most equations for which heyoka's unrolled code compiles in reasonable time."""
HEYOKA_SLOTS = 8


def heyoka(model, job, variant):
    """Use Taylor's method, with variational equations for derivatives and SIMD for a batch."""
    import heyoka as hy

    size = model.y0.size
    states = [hy.make_vars(f"y{k}") for k in range(size)]
    params = [hy.par[k] for k in range(model.params.size)]
    system = list(zip(states, formulas.slopes(model, hy, hy.time, states, params), strict=True))
    equations = size
    if job in WITH_DERIVATIVES:
        system = hy.var_ode_sys(system, hy.var_args.params)
        equations *= 1 + len(params)
    options = {"compact_mode": equations > HEYOKA_UNROLLS, "fast_math": True}
    grid = model.times_from_zero

    def single(tolerance):
        integrator = hy.taylor_adaptive(
            system, model.y0, pars=model.params, tol=tolerance, **options
        )
        start = integrator.state.copy()

        def call():
            integrator.time = 0.0
            integrator.state[:] = start
            outputs = integrator.propagate_grid(grid)[-1][1:]
            if job == "solve":
                return outputs
            jacobian = outputs[:, size:].reshape(OUTPUTS, size, -1)
            return _from_jacobian(model, job, outputs[:, :size], jacobian)

        return call

    def in_slots(tolerance):
        start, grids = (np.repeat(x[:, None], HEYOKA_SLOTS, axis=1) for x in (model.y0, grid))
        groups = model.batch.reshape(-1, HEYOKA_SLOTS, len(params)).transpose(0, 2, 1).copy()
        integrator = hy.taylor_adaptive_batch(
            system, start, pars=groups[0], tol=tolerance, **options
        )

        def call():
            members = []
            for group in groups:
                integrator.set_time(0.0)
                integrator.state[:] = start
                integrator.pars[:] = group
                members.extend(integrator.propagate_grid(grids)[-1][1:].transpose(2, 0, 1))
            return members

        return call

    return in_slots if job == "batch" else single


def _heyoka_variants(model, job):
    is_hopeless = model.is_stiff or (job == "gradient" and model.params.size > 10)
    return [] if is_hopeless else ["Taylor"]


# diffsol


@cache
def _in_diffsl(name):
    import pydiffsol as ds

    model = models.model(name)
    inputs = ", ".join(f"p{k} = 1.0" for k in range(model.params.size))
    states = ", ".join(f"y{k} = {value!r}" for k, value in enumerate(model.y0.tolist()))
    slopes = ", ".join(formulas.as_text(model))
    code = f"in_i {{ {inputs} }}\nu_i {{ {states} }}\nF_i {{ {slopes} }}\n"
    if model.y0.size > 100:
        return ds.Ode(code, matrix_type=ds.faer_sparse, linear_solver=ds.lu)
    return ds.Ode(code, matrix_type=ds.nalgebra_dense)


def diffsol(model, job, variant):
    """Use BDF or Tsit5 on a model that diffsol compiles, with forward or adjoint derivatives."""
    import pydiffsol as ds

    ode = _in_diffsl(model.name)
    method, _, mode = variant.partition(", ")
    data = model.data.T

    def by_adjoint():
        solution, tape = ode.solve_adjoint_fwd(model.params, model.times)
        residuals = np.asfortranarray(solution.ys - data)
        return np.ravel(ode.solve_adjoint_bkwd(solution, tape, residuals))

    def by_tangents():
        solution = ode.solve_fwd_sens(model.params, model.times)
        return _from_jacobian(model, job, solution.ys.T, np.asarray(solution.sens).T)

    def at(tolerance):
        ode.ode_solver = getattr(ds, method)
        ode.rtol = tolerance
        ode.atol = tolerance * model.atol_share
        # The tangents take the steps of the state, as ours do.
        ode.sens_rtol = ode.param_rtol = ode.rtol if mode == "adjoint" else None
        ode.sens_atol = ode.param_atol = ode.atol if mode == "adjoint" else None
        if job in WITH_DERIVATIVES:
            return by_adjoint if mode == "adjoint" else by_tangents
        return _for_each_member(model, job, lambda p: ode.solve_dense(p, model.times).ys.T)

    return at


def _diffsol_variants(model, job):
    method = "bdf" if model.is_stiff else "tsit45"
    if job not in WITH_DERIVATIVES:
        return [method]
    has_adjoint = job == "gradient" and model.params.size > 10
    return [f"{method}, adjoint" if has_adjoint else f"{method}, forward"]


# CasADi


def casadi(model, job, variant, compiled=False):
    """Use one of CasADi's own Runge-Kutta methods, which it can have gcc compile."""
    import casadi as ca

    size = model.y0.size
    t, y, p = ca.SX.sym("t"), ca.SX.sym("y", size), ca.SX.sym("p", model.params.size)
    slopes = formulas.slopes(model, ca, t, ca.vertsplit(y), ca.vertsplit(p))
    problem = {"t": t, "x": y, "p": p, "ode": ca.vertcat(*slopes)}
    flags = ["-O2" if size <= 10 else "-O1", "-march=native"]
    through_gcc = {"jit": True, "compiler": "shell", "jit_options": {"flags": flags}}
    shape = {
        "solve": (OUTPUTS, size),
        "gradient": model.params.shape,
        "jacobian": (OUTPUTS, size, model.params.size),
        "batch": (MEMBERS, OUTPUTS, size),
    }[job]

    def at(tolerance):
        options = {"reltol": tolerance, "abstol": tolerance * model.atol_share}
        options["max_num_steps"] = MOST_STEPS
        if job == "gradient":
            options["max_tape_steps"] = 5000
        flow = ca.integrator("flow", variant, problem, 0, model.times.tolist(), options)
        params = ca.MX.sym("params", model.params.size)
        result = flow(x0=model.y0, p=params)["xf"]
        if job == "gradient":
            result = ca.gradient(0.5 * ca.sumsqr(result - model.data.T), params)
        elif job == "jacobian":
            result = ca.jacobian(ca.vec(result), params, {"allow_reverse": False}).T
        whole = ca.Function(
            "whole", [params], [ca.densify(result)], through_gcc if compiled else {}
        )
        if job == "batch":
            return _InBuffers(whole.map(MEMBERS), model.batch, shape)
        return _InBuffers(whole, model.params, shape)

    return at


class _InBuffers:
    """A call of one of CasADi's functions on memory that is set once, which spares conversions."""

    def __init__(self, function, argument, shape):
        self._function = function
        self._argument = argument.flatten()
        self._result = np.zeros(shape)
        self._buffer, self._run = function.buffer()
        self._buffer.set_arg(0, memoryview(self._argument))
        self._buffer.set_res(0, memoryview(self._result.reshape(-1)))

    def __call__(self):
        self._run()
        return self._result


def casadi_through_gcc(model, job, variant):
    """Take the same steps as `casadi`, in compiled code unless gcc would take minutes."""
    return casadi(model, job, variant, compiled=job == "solve" or model.y0.size <= 100)


# The libraries that take a model from Numba


def _rate_in_place(model, arguments="t, y, dy, p"):
    """Return a Python function of those arguments that sets `dy`, for Numba to compile."""
    if model.rate_in_place is not None:
        return model.rate_in_place
    # Each entry is read once, since Numba cannot know that `dy` is apart from the others.
    lines = [f"y{k} = y[{k}]" for k in range(model.y0.size)]
    lines += [f"p{k} = p[{k}]" for k in range(model.params.size)]
    lines += [f"dy[{k}] = {slope}" for k, slope in enumerate(formulas.as_text(model))]
    names = {"exp": math.exp, "cos": math.cos, "pow": math.pow}
    exec("\n    ".join([f"def rate({arguments}):", *lines]), names)
    return names["rate"]


_QUICKEST = {"fastmath": True, "error_model": "numpy"}


@cache
def _for_numbalsoda(name):
    import numba
    from numbalsoda import lsoda_sig

    return numba.cfunc(lsoda_sig, **_QUICKEST)(_rate_in_place(models.model(name)))


def numbalsoda(model, job, variant):
    """Use LSODA or DOP853 with no Python in the steps."""
    import numbalsoda

    solve = getattr(numbalsoda, variant)
    problem = _for_numbalsoda(model.name).address, model.y0, model.times_from_zero

    def at(tolerance):
        limits = tolerance, tolerance * model.atol_share, MOST_STEPS
        return _for_each_member(model, job, lambda p: solve(*problem, p, *limits)[0][1:])

    return at


@cache
def _for_cyrk(name):
    import numba
    from CyRK import cyjit, nbsolve2_ivp

    @numba.njit
    def solve(address, times, y0, method, p, rtol, atol):
        span = 0.0, times[-1]
        solution = nbsolve2_ivp(
            address, span, y0, method=method, t_eval=times, args=p, rtol=rtol, atol=atol
        )
        outputs = solution.y.copy()
        solution.free()
        return outputs

    return solve, cyjit(_rate_in_place(models.model(name), "dy, t, y, p"))


def cyrk(model, job, variant):
    """Use CyRK's solvers from within Numba."""
    solve, rate = _for_cyrk(model.name)
    problem = rate.address, model.times, model.y0, variant, model.params
    return lambda tolerance: lambda: solve(*problem, tolerance, tolerance * model.atol_share).T


def _jitted(model):
    import numba

    return numba.njit(**_QUICKEST)(_rate_in_place(model))


def odeint(model, job, variant):
    """Use SciPy's LSODA, which is banded for a PDE."""
    import numba
    from scipy.integrate import odeint

    in_place = _jitted(model)

    @numba.njit
    def rate(t, y, dy, p):
        in_place(t, y, dy, p)
        return dy

    problem = rate, model.y0, model.times_from_zero, (np.empty(model.y0.size), model.params)
    options = {"tfirst": True, "ml": model.band, "mu": model.band, "mxstep": MOST_STEPS}

    def at(tolerance):
        atol = tolerance * model.atol_share
        return lambda: odeint(*problem, rtol=tolerance, atol=atol, **options)[1:]

    return at


def sundae(model, job, variant):
    """Use CVODE through scikit-sundae, with the linear solver that `variant` names."""
    from sksundae.cvode import CVODE

    in_place = _jitted(model)
    times = model.times_from_zero
    options = {"linsolver": variant, "method": "BDF", "max_num_steps": MOST_STEPS}
    if model.band is not None:
        options |= {"lband": model.band, "uband": model.band}

    def rate(t, y, dy):
        in_place(t, y, dy, model.params)

    def at(tolerance):
        solver = CVODE(rate, rtol=tolerance, atol=tolerance * model.atol_share, **options)
        return lambda: solver.solve(times, model.y0).y[1:]

    return at


class Contender(NamedTuple):
    """A library in the race.

    Attributes:
        module: What must be installed.
        build: The contender itself.
        variants: From a model and a job to the variants that have a chance of winning it.
        build_for_timing: A contender with the same results that is quicker but slow to set up.
    """

    module: str
    build: Callable
    variants: Callable
    build_for_timing: Callable | None = None


def _unless_pde(variants):
    """Leave out the PDEs, on which only the solvers for banded matrices have a chance."""
    return lambda model, job: variants(model, job) if model.band is None else []


def _numbalsoda_variants(model, job):
    return [] if job in WITH_DERIVATIVES else ["lsoda" if model.is_stiff else "dop853"]


def _cyrk_variants(model, job):
    # With 150 states, its model takes minutes to compile.
    if job != "solve" or model.y0.size > 100:
        return []
    return ["LSODA"] if model.is_stiff else ["Tsit5", "Vern7"]


def _sundae_variants(model, job):
    return {"line": ["band"], "grid": ["lapackband"]}.get(model.name, [])


OURS = "rkadjoint"
CONTENDERS = {
    OURS: Contender("rkadjoint", ours, _our_variants),
    "heyoka": Contender("heyoka", heyoka, _heyoka_variants),
    "diffsol": Contender("pydiffsol", diffsol, _unless_pde(_diffsol_variants)),
    "CasADi": Contender(
        "casadi",
        casadi,
        _unless_pde(lambda model, job: ["rosenbrock" if model.is_stiff else "erk"]),
        casadi_through_gcc,
    ),
    "numbalsoda": Contender("numbalsoda", numbalsoda, _unless_pde(_numbalsoda_variants)),
    "CyRK": Contender("CyRK", cyrk, _unless_pde(_cyrk_variants)),
    "SciPy": Contender("numba", odeint, lambda model, job: ["odeint"] if model.band else []),
    "scikit-sundae": Contender("sksundae", sundae, _sundae_variants),
}
