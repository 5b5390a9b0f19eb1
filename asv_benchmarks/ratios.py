"""Prints tables of times: `python -m asv_benchmarks.ratios [section ...]`.

`publish` writes those that the performance page has into it.
"""

import os
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np

import rkadjoint as rka

from . import engines, ensembles, from_torchdiffeq, mechanistic, on_jax, on_torch, stiff
from . import networks as by_size
from .fits import whole_fits
from .large_models import large_models
from .machine import machine
from .peers import PEERS, casadi_of_entries, solve_ivp
from .scipy_scripts import scipy_scripts
from .switches import first_calls_with_switches, growth_with_counts
from .timing import best_times, duration
from .warm_calls import warm_calls
from .workloads import (
    BACKENDS,
    error,
    hessian_vector_call,
    jitted,
    ours,
    plain_solve,
    whole_matrix,
    workload,
)

ALLOWED_ERROR_RATIO = 2
COMPILED_TORCH, LOOSER_TORCH = "torch, compiled", "torch, 5 x tolerance"
# The backend, its options and the factor on the tolerances.
JITTED, JITTED_JAX, JITTED_TORCH = "autograd, `rka.jit`", "jax, `jax.jit`", "torch, `rka.jit`"
VARIANTS = {
    JITTED: ("autograd", {}, 1),
    JITTED_JAX: ("jax", {"jit": True}, 1),
    JITTED_TORCH: ("torch", {}, 1),
    COMPILED_TORCH: ("torch", {"compile": True}, 1),
    LOOSER_TORCH: ("torch", {}, 5),
}

# A workload, its size, a peer, and who competes with it.
CONTESTS = [
    *[("jacobian", size, "PETSc", [JITTED]) for size in (10, 55, 100, 200)],
    *[("jacobian", n, "Diffrax", [JITTED, JITTED_JAX, JITTED_TORCH]) for n in (10, 55, 100, 200)],
    ("jacobian", 100, "torchdiffeq odeint", ["torch"]),
    *[("jacobian", size, "CasADi CVODES", [JITTED]) for size in (10, 55)],
    *[("gradient", size, "Diffrax", ["jax"]) for size in (10, 100)],
    ("gradient", 10, "torchdiffeq odeint", ["torch", COMPILED_TORCH]),
    *[("gradient", size, "autograd odeint", ["autograd"]) for size in (10, 55)],
    ("gradient", 10, "CasADi CVODES", ["autograd", "jax"]),
    ("gradient", 10, "PETSc", ["jax"]),
    ("fit", None, "Diffrax", ["autograd", "jax"]),
    ("neural", None, "Diffrax", ["jax"]),
    ("neural", None, "torchdiffeq odeint", ["torch", LOOSER_TORCH]),
    ("neural", None, "torchdiffeq odeint_adjoint", ["torch"]),
]


def _table(*heading):
    print(f"\n| {' | '.join(heading)} |\n|{'---|' * len(heading)}")


def _row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _label(name, size):
    return f"`{name}`" + (f", {size}" if size else "")


def _matching(name, size, who, peer_error):
    """Our call, at the workload's tolerances or tighter until our error matches the peer's."""
    problem, (backend, options, scale) = workload(name, size), VARIANTS.get(who, (who, {}, 1))
    problem = jitted(problem) if who in (JITTED, JITTED_TORCH) else problem
    while True:
        tolerances = {key: scale * problem.options[key] for key in ("rtol", "atol")}
        call = ours(problem, backend, **options, **tolerances)
        if error(call(), name, size) <= ALLOWED_ERROR_RATIO * peer_error:
            return call
        scale /= 2


def _contests(contests, peer_call=lambda peer, name, size: PEERS[peer](workload(name, size))):
    _table("workload", "backend", "time", "error", "peer", "time", "error", "times quicker")
    for name, size, peer, entrants in contests:
        label = _label(name, size)
        try:
            theirs = peer_call(peer, name, size)
        except ImportError as missing:
            _row(label, "", "", "", peer, f"not installed: {missing}", "", "")
            continue
        their_error = error(theirs(), name, size)
        calls = [_matching(name, size, who, their_error) for who in entrants]
        (their_time, *times), (_, *results) = best_times([theirs, *calls], rounds=4)
        for who, seconds, result in zip(entrants, times, results, strict=True):
            mine = who, duration(seconds), f"{error(result, name, size):.0e}"
            other = peer, duration(their_time), f"{their_error:.0e}"
            _row(label, *mine, *other, f"{their_time / seconds:.3g}")


def matrices():
    _contests(contest for contest in CONTESTS if contest[0] == "jacobian")


def heat(size=50):
    _table("engine", "time", "compiling", "gain")
    for row in engines.heat(size):
        _row(*row)


def engine_choices():
    _table("workload", "backend", "framework", "native", '`"auto"` over the quicker')
    for name, size, *cells in engines.choices():
        _row(_label(name, size), *cells)


def gradients():
    _contests(contest for contest in CONTESTS if contest[0] in ("gradient", "fit"))


def networks():
    _contests(contest for contest in CONTESTS if contest[0] == "neural")


def small_models():
    contests = [(name, None, "CasADi CVODES", ["autograd", JITTED]) for name in mechanistic.MODELS]
    _contests(contests, lambda peer, name, size: casadi_of_entries(name))


def _beside_diffrax(contests, loosest=1):
    """Each contest by its label. A first call is first only for its own model."""
    _table("workload", "time", "error", "peer", "time", "error", "times quicker", "first calls")
    on_jax.warm_up()
    for label, contest in contests.items():
        theirs, mine, scale = contest.diffrax(), contest.ours(loosest), loosest
        (their_first, result), (first, _) = on_jax.timed(theirs), on_jax.timed(mine)
        their_error = contest.error(result)
        while contest.error(mine()) > ALLOWED_ERROR_RATIO * their_error:
            mine = contest.ours(scale := scale / 2)
        (seconds, their_time), (result, _) = best_times([mine, theirs], rounds=3)
        cells = duration(seconds), f"{contest.error(result):.0e}"
        other = "Diffrax", duration(their_time), f"{their_error:.0e}", f"{their_time / seconds:.3g}"
        _row(label, *cells, *other, f"{duration(first)} and {duration(their_first)}")


def small_models_on_jax():
    _beside_diffrax({f"`{name}`": on_jax.Mechanistic(name) for name in mechanistic.MODELS})


def _on_torch(names, doublings=0):
    _table("workload", "backend", "time", "error", "peer", "time", "error", "times quicker")
    for name in names:
        contest = on_torch.CONTESTS[name]()
        theirs, exact = contest.peer(), contest.exact()
        their_error = on_torch.error(theirs(), exact)
        for halvings in range(-doublings, 8):
            mine = contest.ours(0.5**halvings)
            if (found := on_torch.error(mine(), exact)) <= ALLOWED_ERROR_RATIO * their_error:
                break
        (seconds, their_time), _ = best_times([mine, theirs], rounds=3)
        cells = f"`{name}`", "torch", duration(seconds), f"{found:.0e}", contest.peer_name
        _row(*cells, duration(their_time), f"{their_error:.0e}", f"{their_time / seconds:.3g}")


def small_models_on_torch():
    _on_torch(mechanistic.MODELS)


def batches_on_torch():
    _on_torch(["van_der_pol", "networks"], on_torch.LOOSEST_DOUBLINGS)


def resets():
    scans = {f"{count:,} resets, `scan`": on_jax.Resets(count) for count in (100, 1000, 10_000)}
    _beside_diffrax({**scans, "1,000 resets, Python loop": on_jax.ResetsInPython(1000)}, 64)


def large_ensembles(members=10_000):
    # First, since a process starts from the peak of the one that made it.
    script = f"import sys, {ensembles.__name__} as e; e.print_growth(sys.argv[1], {members})"
    growths = [subprocess.check_output([sys.executable, "-c", script, w]) for w in ensembles.WAYS]
    times, results = best_times([way(members) for way in ensembles.WAYS.values()], rounds=2)
    theirs, *rows = (
        (way, duration(seconds), f"{ensembles.error(result):.0e}", f"{int(growth):,} MB")
        for way, seconds, result, growth in zip(
            ensembles.WAYS, times, results, growths, strict=True
        )
    )
    each = "time", "error", "memory"
    _table("workload", "backend", *each, "peer", *each, "times quicker")
    for row, seconds in zip(rows, times[1:], strict=True):
        _row(f"{members:,} members", *row, *theirs, f"{times[0] / seconds:.3g}")


def members_in_lanes(members=256):
    _table("workload", "job", "one at a time", "side by side", "gain")
    for name in ensembles.KINDS:
        for job in ("solve", "gradient"):
            calls = [
                ensembles.of_kind(name, members, job == "gradient", in_slots)
                for in_slots in (False, True)
            ]
            (singly, together), _ = best_times(calls)
            _row(f"`{name}`", job, duration(singly), duration(together), f"{singly / together:.3g}")


def mixed_members(members=1000):
    _table("job", "sorted", "shuffled", "ratio")
    for job in ("solve", "gradient"):
        calls = [ensembles.mixed(members, job == "gradient", order) for order in (True, False)]
        (in_order, shuffled), _ = best_times(calls)
        _row(job, duration(in_order), duration(shuffled), f"{shuffled / in_order:.3g}")


def stiff_models():
    _table("workload", "time", "error", "peer", "time", "error", "times quicker")
    for name in stiff.MODELS:
        contest, scale = stiff.Contest(name), stiff.LOOSEST_SCALE
        their_error = contest.error((theirs := contest.casadi())())
        while (
            contest.error((mine := contest.on_numpy(scale))()) > ALLOWED_ERROR_RATIO * their_error
        ):
            scale /= 2
        (seconds, their_time), (result, _) = best_times([mine, theirs], rounds=3)
        cells = f"`{name}`", duration(seconds), f"{contest.error(result):.0e}", "CasADi CVODES"
        _row(*cells, duration(their_time), f"{their_error:.0e}", f"{their_time / seconds:.3g}")


def stiff_models_on_jax():
    contests = {f"`{name}`": stiff.Contest(name) for name in stiff.SMALL_MODELS}
    _beside_diffrax(contests, stiff.LOOSEST_SCALE)


def stiff_growth():
    _table("unknowns", "first call", "later calls", "growth of the peak memory")
    for points in (100, 1000):
        script = f"from {stiff.__name__} import print_growth; print_growth({points})"
        *times, growth = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
        _row(f"{2 * points:,}", *map(duration, times), f"{growth:.0f} MB")


def plain_solves():
    _table("workload", "time", "peer", "time", "times quicker")
    for name in mechanistic.MODELS:
        (mine, theirs), _ = best_times([plain_solve(workload(name)), solve_ivp(workload(name))])
        other = "SciPy `solve_ivp`", duration(theirs)
        _row(_label(name, None), duration(mine), *other, f"{theirs / mine:.3g}")


def _first_call(who, name, size):
    """In a process that has imported the libraries and started JAX, but compiled nothing else."""
    problem = workload(name, size)
    if who != "autograd":
        on_jax.warm_up()
    call = ours(problem, who) if who in BACKENDS else PEERS[who](problem)
    start = time.perf_counter()
    call()
    print(time.perf_counter() - start)


def _first_call_time(who, name, size=None):
    script = f"from {__spec__.name} import _first_call; _first_call({who!r}, {name!r}, {size})"
    return min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(2))


def lanes():
    _table("workload", "whole matrix", "gain over `lanes=1`", "the same with `rka.jit`")
    for name in mechanistic.MODELS:
        problem = workload(name)
        calls = [whole_matrix(p, lanes=n) for p in (problem, jitted(problem)) for n in (None, 1)]
        (together, singly, jit_together, jit_singly), _ = best_times(calls)
        gains = f"{singly / together:.3g}", f"{jit_singly / jit_together:.3g}"
        _row(_label(name, None), duration(together), *gains)


def first_calls():
    _table("workload", "on NumPy", "on JAX", "peer", "time", "times quicker")
    for name, size in (("gradient", 10), ("fit", None), ("jacobian", 100), ("neural", None)):
        times = [_first_call_time(who, name, size) for who in ("autograd", "jax", "Diffrax")]
        mine, other = map(duration, times[:2]), ("Diffrax", duration(times[2]))
        _row(_label(name, size), *mine, *other, f"{times[2] / times[1]:.3g}")
    _table("workload", "on NumPy")
    for name in mechanistic.MODELS:
        _row(_label(name, None), duration(_first_call_time("autograd", name)))


def _relative(title, make_calls):
    """A row of the second call's time over the first's, on each backend."""
    times = [best_times(make_calls(backend), seconds=0.2)[0] for backend in BACKENDS]
    _row(title, *(f"{second / first:.2f}" for first, second in times))


def _versus(problem, usual, changed):
    return lambda backend: [ours(problem, backend, **usual), ours(problem, backend, **changed)]


def options():
    _table("time, as a multiple", *BACKENDS)
    gradient, fit = workload("gradient", 10), workload("fit")
    _relative(
        "`lanes=1` over the default (`jacobian`, 100)",
        _versus(workload("jacobian", 100), {}, {"lanes": 1}),
    )
    _relative(
        "`workers=2` over 1 (heat, 20)",
        _versus(workload("heat", 20), {"dt": 5e-4}, {"dt": 5e-4, "workers": 2}),
    )
    for size in (10, 100):
        problem = workload("gradient", size)
        title = f"Hessian-vector product over gradient (`gradient`, {size})"
        _relative(title, lambda b, p=problem: [ours(p, b), hessian_vector_call(p, b)])
    for name, control in (("the default", None), ('`"sensitivity"`', "sensitivity")):
        title = f'`error_control`: {name} over `"state"` (`gradient`, 10)'
        _relative(title, _versus(gradient, {"error_control": "state"}, {"error_control": control}))
    for kind, option in (("fixed", "dt"), ("adaptive", "max_step")):
        title = f"1,000 {kind} steps over 100 (`gradient`, 10)"
        _relative(title, _versus(gradient, {option: 0.1}, {option: 0.01}))
    few, many = ({"t_eval": np.linspace(0, 20, n)} for n in (200, 2000))
    summed = rka.Cost(observed=lambda ts, ys, p: rka.namespace(ys).sum(ys))
    dense = replace(fit, options={**fit.options, "cost": summed})
    _relative("2,000 output times over 200 (`fit`'s model)", _versus(dense, few, many))


def _peak(suite, method, *arguments, module="memory"):
    """In MB, of a fresh process that runs one benchmark."""
    script = (
        f"from {__package__} import {module}; {module}.{suite}().{method}(*{arguments}); "
        "import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
    return f"{int(printed) * (1 if sys.platform == 'darwin' else 1024) / 1e6:,.0f}"


def memory():
    _table("run", *BACKENDS)
    for route, note in (("per_stage", ""), ("deferred", ", deferred pullback")):
        for steps in (50, 500):
            peaks = (
                _peak("LongRun", "peakmem_gradient", b, 100_000, steps, route) for b in BACKENDS
            )
            _row(f"100,000 states, `checkpoints=20`, {steps:,} steps{note}", *peaks)
    peaks = (_peak("ManyObjectives", "peakmem_matrix", backend, 50) for backend in BACKENDS)
    _row("the heat equation on 50 x 50 points, with all 2,500 outputs", *peaks)
    for members in (2, 10_000):
        peaks = (_peak("Ensemble", "peakmem_gradients", b, members) for b in BACKENDS[1:])
        _row(f"`vmap` of a gradient over {members:,} small problems", "", *peaks)


def drop_in():
    programs, unchecked = from_torchdiffeq, 'with `error_control="state"`'
    ratios = "times quicker", unchecked, "at the same tolerances"
    _table("workload", "factor", "time", "error", "peer", "time", "error", *ratios)
    for name in programs.PROGRAMS:
        right = programs.exact(name)
        for function in programs.FUNCTIONS:
            theirs = programs.gradient(name, programs.THEIRS, function)
            their_error = programs.error(theirs(), right)
            (call, our_error, factor), (plain, *_) = (
                programs.within(ALLOWED_ERROR_RATIO * their_error, right, name, function, **options)
                for options in ({}, {"error_control": "state"})
            )
            same = programs.gradient(name, programs.OURS, function)
            (their_time, *times), _ = best_times([theirs, call, plain, same], rounds=4)
            _row(
                *(f"`{name}`, `{function}`", f"{factor:g}", duration(times[0]), f"{our_error:.0e}"),
                *(f"torchdiffeq {function}", duration(their_time), f"{their_error:.0e}"),
                *(f"{their_time / time:.3g}" for time in times),
            )


def network_sizes():
    ratios = "times quicker", "our first call"
    _table("workload", "factor", "time", "error", "peer", "time", "error", *ratios)
    for name, network in by_size.NETWORKS.items():
        first = by_size.first_time(by_size.gradient(network, by_size.OURS))
        right = by_size.exact(network)
        theirs = by_size.gradient(network, by_size.THEIRS)
        their_error = on_torch.error(theirs(), right)
        call, our_error, factor = by_size.within(ALLOWED_ERROR_RATIO * their_error, right, network)
        (their_time, our_time), _ = best_times([theirs, call])
        _row(
            *(name, f"{factor:g}", duration(our_time), f"{our_error:.0e}"),
            *("torchdiffeq odeint", duration(their_time), f"{their_error:.0e}"),
            *(f"{their_time / our_time:.3g}", duration(first)),
        )


def drop_in_sampling():
    libraries = from_torchdiffeq.OURS, from_torchdiffeq.THEIRS
    times, calls = best_times([from_torchdiffeq.sampling(library) for library in libraries])
    _table("library", "calls of the model", "time")
    for library, count, seconds in zip(libraries, calls, times, strict=True):
        _row(f"`{library}`", count, duration(seconds))


def drop_in_memory():
    libraries, functions, counts = from_torchdiffeq.ManySteps.params
    _table("function", *(f"{steps} steps" for steps in counts))
    for function in functions:
        for library in libraries:
            run = "ManySteps", "peakmem_gradient", library, function
            peaks = (_peak(*run, steps, module="from_torchdiffeq") for steps in counts)
            _row(f"`{library}.{function}`", *peaks)


def routes():
    _table("pullback", "backend", "automatic", "deferred", "per stage", "automatic over the better")
    for name, size, changes in (("jacobian", 100, {}), ("heat", 20, {"dt": 5e-4})):
        for backend in BACKENDS:
            problem = workload(name, size)
            calls = [
                ours(problem, backend, **changes, _route=r) for r in (None, "deferred", "per_stage")
            ]
            times, _ = best_times(calls, rounds=8, seconds=0.2)
            _row(
                _label(name, size),
                backend,
                *map(duration, times),
                f"{times[0] / min(times[1:]):.2f}",
            )


def floor():
    """The `jacobian` workload beside its matrix products alone, in NumPy."""
    size, problem = 200, workload("jacobian", 200)
    stages = 6 * problem.sensitivities().solution.stats.accepted
    square, bars, states = np.eye(size), np.ones((stages, size * size)), np.ones((stages, size))

    def products():
        for _ in range(stages):
            np.matmul(square, bars[0].reshape(size, size))
        return bars.T @ states

    (least, *times), _ = best_times([products, *(ours(problem, backend) for backend in BACKENDS)])
    _table("`jacobian`, 200", "matrix products alone", *BACKENDS)
    _row(
        "time, and its multiple",
        duration(least),
        *(f"{duration(t)}, {t / least:.1f}" for t in times),
    )


SECTIONS = {
    f.__name__: f
    for f in (
        machine,
        small_models,
        small_models_on_jax,
        small_models_on_torch,
        batches_on_torch,
        resets,
        growth_with_counts,
        first_calls_with_switches,
        large_ensembles,
        members_in_lanes,
        mixed_members,
        stiff_models,
        stiff_models_on_jax,
        stiff_growth,
        plain_solves,
        warm_calls,
        scipy_scripts,
        whole_fits,
        gradients,
        networks,
        network_sizes,
        large_models,
        drop_in,
        drop_in_sampling,
        drop_in_memory,
        matrices,
        heat,
        engine_choices,
        first_calls,
        lanes,
        options,
        memory,
        routes,
        floor,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - SECTIONS.keys():
        raise SystemExit(
            f"Unknown section {', '.join(unknown)}. Give some of {', '.join(SECTIONS)}."
        )
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
