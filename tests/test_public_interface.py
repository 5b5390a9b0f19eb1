"""What has been released keeps working. Add to these lists, and never take from them."""

from dataclasses import fields
from inspect import isfunction, signature
from pathlib import Path

import pytest

import rkadjoint as rka
import rkadjoint.petab
import rkadjoint.sbml
import rkadjoint.scipy
import rkadjoint_autograd
import rkadjoint_jax
import rkadjoint_native
import rkadjoint_torch
from rkadjoint._plan.arguments.options import SolveOptions

EXPORTS = {
    rka: "AccuracyWarning EngineWarning "
    "Adapter Cost Disk Event Scheduled Sensitivities Solution SolverError Status Tableau "
    "Experiment Fit Likelihood Parameter fit steady_state "
    "compare jit namespace problems sensitivities solve testing",
    rka.backend: "Adapter Array ArrayType Arrays Branches Buffer Captured Conversions Engine "
    "Ensemble Linear Loops Mask NotNative Operation Pull Pullback Push Registration Rows Scalar "
    "CaptureRequest Discontinuity LinearSolver Subject Tape Weights find_adapter "
    "flatten_solution "
    "unflatten_solution trial_run untraced warn",
    rkadjoint_native: "STAND_INS Compiled NativeEngine NumpyRecorder Recorded Recorder Sandbox "
    "EmulatedArray Emulation Primitives Sketch Sparse Trace XlaProgram class_like record_any_paths "
    "SPECIAL_SLOPES",
    rkadjoint.sbml: "SbmlModel Simulation UnsupportedError load",
    rkadjoint.petab: "PetabProblem load",
    rkadjoint.scipy: "odeint solve_ivp",
    rka.testing: "check_adapter",
    rka.problems: "Problem Reference glv heat lynx_hare van_der_pol",
    rkadjoint_autograd: "AutogradAdapter",
    rkadjoint_jax: "JaxAdapter odeint",
    rkadjoint_torch: "TorchAdapter odeint odeint_adjoint odeint_event",
}

SIGNATURES = {
    rka.solve: "(f, t_span, y0, params=None, **options)",
    rka.sensitivities: "(f, t_span, y0, params=None, *, cost=None, wrt=('y0', 'params'), "
    "lanes=None, workers=1, mode='auto', bump=None, **options)",
    rka.compare: "(f, t_span, y0, params=None, *, backends=None, modes='adjoint', repeats=3, "
    "**options)",
    rka.steady_state: "(f, y0, params=None, *, period=None, **options)",
    rka.fit: "(f, experiments, params, *, starts=1, seed=None, executor=None, progress=None, "
    "**options)",
    rka.Parameter: "(value, *, bounds=None, scale='linear', fixed=False, each=False, prior=None)",
    rka.Experiment: "(times, data, *, y0, t0=0.0, observe=None, sigma=None, likelihood=None, "
    "constants=None, events=None, settle=None, name=None, offset=0.0)",
    rka.Experiment.from_table: "(table, *, time, data, by=None, **options)",
    rka.Likelihood: "(f, experiments, params, **options)",
    rka.Likelihood.fit: "(self, *, starts=1, seed=None, executor=None, progress=None)",
    rka.Fit.predict: "(self, experiment=0, times=None)",
    rka.Fit.profile: "(self, name, *, executor=None, progress=None)",
    rka.Fit.plot: "(self, experiments=None)",
    rkadjoint.sbml.load: "(path)",
    rkadjoint.sbml.SbmlModel.simulate: "(self, times, params=None, **options)",
    rkadjoint.petab.load: "(path, **options)",
    rka.jit: "(f)",
    rka.namespace: "(array)",
    rka.Cost: "(terminal=None, running=None, observed=None)",
    rka.Event: "(condition, action=None, *, direction=0, terminal=False, across_actions=None)",
    rka.Scheduled: "(times, action)",
    rka.Solution.at: "(self, t)",
    rka.Disk: "(folder)",
    rka.Tableau: "(a, b, c=None, *, b_embedded=None, interpolant=None, order=None, name='custom')",
    rka.SolverError: "(message, status, t)",
    rka.Adapter.vjp: "(self, function, *primals)",
    rka.Adapter.jvp: "(self, function, primals, tangents)",
    rka.Adapter.vmap: "(self, function, batched, shared)",
    rka.Adapter.map_lanes: "(self, linear, *lanes)",
    rka.Adapter.owns: "(self, value)",
    rka.Adapter.to_numpy: "(self, array)",
    rka.testing.check_adapter: "(adapter)",
    rkadjoint_jax.odeint: "(func, y0, t, *args, rtol=1.4e-08, atol=1.4e-08, mxstep=inf, hmax=inf, "
    "error_control=None, engine=None)",
    rkadjoint_torch.odeint: "(func, y0, t, *, rtol=1e-07, atol=1e-09, method=None, options=None, "
    "event_fn=None, error_control=None, engine=None)",
    rkadjoint_torch.odeint_adjoint: "(func, y0, t, *, rtol=1e-07, atol=1e-09, method=None, "
    "options=None, event_fn=None, adjoint_rtol=None, adjoint_atol=None, adjoint_method=None, "
    "adjoint_options=None, adjoint_params=None, error_control=None, engine=None)",
}

OPTIONS = (
    "method mass rtol atol dt grid first_step max_step max_steps controller error_control t_eval "
    "jumps events max_events dense_output check_finite checkpoints engine args batch compile "
    "backend throw progress estimate_error nonnegative time_limit"
)
STATUSES = (
    "SUCCESS TOO_MANY_STEPS STEP_UNDERFLOW NON_FINITE STIFF INVALID_INPUT TOO_MANY_EVENTS "
    "INCONSISTENT SLIDING TIME_LIMIT"
)


@pytest.mark.parametrize("module", EXPORTS, ids=lambda module: module.__name__)
def test_what_is_exported(module):
    assert set(module.__all__) == set(EXPORTS[module].split())


def test_nothing_else_looks_public():
    modules = {x.__name__.removeprefix("rkadjoint.") for x in EXPORTS}
    assert {name for name in vars(rka) if not name.startswith("_")} <= {*rka.__all__, *modules}


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_the_signature(function):
    found = signature(function)
    bare = [parameter.replace(annotation=found.empty) for parameter in found.parameters.values()]
    assert (
        str(found.replace(parameters=bare, return_annotation=found.empty)) == SIGNATURES[function]
    )


def own_members(exported):
    """`Loops` gathers its members from private bases."""
    classes = exported.__mro__ if exported is rka.backend.Loops else [exported]
    return {name: x for kind in classes for name, x in getattr(kind, "__dict__", {}).items()}


def test_the_contract_with_backends():
    """Each method of its classes, with the names of its parameters."""
    found = {
        f"{name}.{member}({', '.join(signature(method).parameters)})"
        for name in rka.backend.__all__
        for member, method in own_members(getattr(rka.backend, name)).items()
        if isfunction(method) and not member.startswith("_")
    }
    assert found == set((Path(__file__).parent / "contract/methods.txt").read_text().splitlines())


def test_options_and_results():
    assert set(SolveOptions.__annotations__) == set(OPTIONS.split())
    assert {x.name: x.value for x in rka.Status} == {n: k for k, n in enumerate(STATUSES.split())}
    public = {name for name in dir(rka.Solution) if not name.startswith("_")}
    assert public == {
        "y_final",
        "ts",
        "ys",
        "grid",
        "stats",
        "status",
        "success",
        "engine",
        "errors",
        "fallback_reason",
        "t_final",
        "t_events",
        "i_events",
        "y_events",
        "at",
    }
    names = [field.name for field in fields(rka.Sensitivities)]
    assert " ".join(names) == "value d_y0 d_params solution d_t0 d_t1 d_t_eval doubtful errors"
