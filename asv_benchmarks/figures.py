"""Redraws the manual's figures and heat tables: `python -m asv_benchmarks.figures [name ...]`.

The name of a page, such as `README` or `doses`, stands for the pictures that its own code draws.
"""

import sys
import warnings
from functools import partial

import numpy as np

import rkadjoint as rka
from rkadjoint import problems

from . import pages, stiff
from .timing import best_times
from .workloads import BACKENDS, MODES, by_sensitivities, error, on_backend, workload

FOLDER = pages.ROOT / "docs/figures"
TOLERANCES = [1e-4, 1e-6, 1e-8, 1e-10, 1e-12]
MARKERS = "osD^vP"


def _panels(rows, columns):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.6 * columns + 0.6, 3.5 * rows + 0.5), layout="constrained")
    return figure, np.ravel(figure.subplots(rows, columns))


def _line(axes, label, points):
    axes.loglog(
        *zip(*points, strict=True),
        marker=MARKERS[len(axes.lines) % len(MARKERS)],
        markersize=5,
        label=label,
    )
    axes.grid(alpha=0.3)


def _save(figure, name):
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=min(len(labels), len(figure.axes) + 1, 3)
    )
    figure.savefig(FOLDER / f"{name}.png", dpi=90)


def _timed(call):
    (seconds,), (result,) = best_times([call], rounds=1, seconds=0.1)
    return seconds, result


def _heat_errors(size, method, dt):
    """On the middle row of the grid, where the largest errors are."""
    problem, row = problems.heat(size), size // 2
    reference, cost = problem.reference(), rka.Cost(terminal=lambda y0, y, p: y[row])

    def relative(found, right):
        return f"{1e3 * np.abs(np.asarray(found) - right[row]).max() / np.abs(right).max():.3f}"

    cells = []
    for mode in MODES:
        options = {"bump": 5e-10} if mode == "finite_difference" else {}
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            result = problem.sensitivities(
                method=method, dt=dt, mode=mode, cost=cost, backend="jax", throw=False, **options
            )
        stable = result.solution.success and not warned
        cells.append(relative(result.d_params, reference.d_params) if stable else "unstable")
    return [relative(result.value, reference.value), *cells]


def heat_tables():
    lines = []
    on_backend("jax", ())
    for method, dt in (("euler", 5e-5), ("rk4", 5e-5), ("rk4", 1e-5)):
        heading = ["Np", "state", *(mode.replace("_", " ") for mode in MODES)]
        lines += [
            f"`method={method!r}, dt={dt:g}`",
            "",
            f"| {' | '.join(heading)} |",
            f"|{'---|' * len(heading)}",
        ]
        lines += [
            f"| {size} | {' | '.join(_heat_errors(size, method, dt))} |" for size in (10, 30, 50)
        ] + [""]
    pages.fill(pages.ROOT / "docs/paper.md", "heat_tables", "\n".join(lines))


def van_der_pol():
    problem, (figure, (axes,)) = problems.van_der_pol(), _panels(1, 1)
    reference = problem.reference()
    for method, controller in (("cash_karp", "odeint"), ("dopri5", "pi"), ("dop853", "pi")):
        points = []
        for tolerance in 10.0 ** -np.arange(3, 12):
            options = {"method": method, "controller": controller, "error_control": "state"}
            result = problem.sensitivities(rtol=tolerance, atol=tolerance, **options)
            pairs = (result.value, reference.value), (result.d_params, reference.d_params)
            points.append([np.abs(np.asarray(found) - right).max() for found, right in pairs])
        _line(axes, f"{method}, {controller}", sorted(points))
    axes.set(
        title="Van der Pol", xlabel="error of the solution", ylabel="error of its derivative by mu"
    )
    _save(figure, "van_der_pol")


def _work_precision(name, sizes, variants):
    figure, panels = _panels(2, 2)
    for axes, size in zip(panels, sizes, strict=True):
        for label, (backend, options) in variants.items():
            points = []
            for tolerance in TOLERANCES:
                call = by_sensitivities(
                    workload("jacobian", size), backend, rtol=tolerance, atol=tolerance, **options
                )
                seconds, result = _timed(call)
                points.append((error(result, "jacobian", size), seconds))
            _line(axes, label, points)
        axes.set(title=f"GLV, N = {size}", xlabel="relative error", ylabel="time (s)")
    _save(figure, name)


def glv_modes():
    variants = {mode: ("jax", {"mode": mode, "method": "cash_karp"}) for mode in MODES}
    _work_precision("glv_modes", (2, 10, 30, 40), variants)


def glv_backends():
    _work_precision(
        "glv_backends", (10, 55, 100, 200), {backend: (backend, {}) for backend in BACKENDS}
    )


def stiff_precision():
    figure, panels = _panels(1, len(stiff.SMALL_MODELS))
    for axes, name in zip(panels, stiff.SMALL_MODELS, strict=True):
        contest = stiff.Contest(name)
        libraries = "rkadjoint, rodas5p", "CasADi, CVODES", "Diffrax, Kvaerno5"
        calls = contest.on_numpy, contest.casadi, contest.diffrax
        for label, call_at in zip(libraries, calls, strict=True):
            timed = (_timed(call_at(scale)) for scale in (1e3, 30, 1, 0.03))
            _line(axes, label, [(contest.error(result), seconds) for seconds, result in timed])
        axes.set(title=name, xlabel="relative error of the gradient", ylabel="time (s)")
    _save(figure, "stiff_precision")


def scaling():
    figure, (axes,) = _panels(1, 1)
    sizes = np.array([10, 20, 40, 70, 100, 140, 200, 280])
    inputs = 2 * sizes + sizes**2
    for backend in BACKENDS:
        times = [_timed(by_sensitivities(workload("jacobian", int(n)), backend))[0] for n in sizes]
        exponent = np.polyfit(np.log(inputs[-4:]), np.log(times[-4:]), 1)[0]
        _line(axes, f"{backend}: exponent {exponent:.2f}", zip(inputs, times, strict=True))
    axes.set(title="GLV, the whole matrix", xlabel="N + P", ylabel="time (s)")
    _save(figure, "scaling")


def error_control():
    """Counted, not timed."""

    def forced(t, y, p):
        return -y + p * np.sin(20 * t)

    right = (np.sin(100) - 20 * np.cos(100) + 20 * np.exp(-5)) / 401
    tolerances, (figure, panels) = 10.0 ** -np.arange(3, 13), _panels(1, 2)
    for control in ("state", None, "sensitivity"):
        with warnings.catch_warnings():
            # At the loosest tolerances the derivative is far off, which the figure is to show.
            warnings.filterwarnings("ignore", "The derivatives are probably off")
            results = [
                rka.sensitivities(forced, (0, 5), 0.0, 0.0, rtol=x, atol=x, error_control=control)
                for x in tolerances
            ]
        errors = [abs(result.d_params - right) for result in results]
        steps = [result.solution.stats.accepted for result in results]
        label = f'error_control="{control}"' if control else "default"
        for axes, values in zip(panels, (errors, steps), strict=True):
            _line(axes, label, zip(tolerances, values, strict=True))
    panels[0].set(xlabel="tolerance", ylabel="error of dy/dp")
    panels[1].set(xlabel="tolerance", ylabel="steps")
    _save(figure, "error_control")


def checkpoints():
    """Counted, not timed: the steps that the reverse pass takes again."""
    figure, (axes,) = _panels(1, 1)
    steps, calls = 1000, [0]

    def counted(t, y):
        calls[0] += 1
        return -y

    for label, options in (
        ("known length (dt)", {"dt": 1 / steps}),
        ("unknown length", {"max_step": 1 / steps}),
    ):
        points = []
        for slots in (2, 3, 5, 10, 20, 50, 100, 300, 1001):
            calls[0] = 0
            heun = rka.Tableau([[1]], [0.5, 0.5], b_embedded=[1, 0])
            shared = {
                "method": heun,
                "rtol": 1e-2,
                "first_step": 1 / steps,
                "error_control": "state",
                "engine": "framework",
            }
            rka.sensitivities(counted, (0, 1), 1.0, checkpoints=slots, **shared, **options)
            points.append((slots, calls[0] / (2 * steps) - 1))
        _line(axes, label, points)
    axes.set(title=f"{steps} steps", xlabel="checkpoints", ylabel="repeats of each step")
    _save(figure, "checkpoints")


def _of_page(page):
    print(*pages.run(page, FOLDER)[1], sep="", end="")


FIGURES = {
    f.__name__: f
    for f in (
        heat_tables,
        van_der_pol,
        glv_modes,
        glv_backends,
        stiff_precision,
        scaling,
        error_control,
        checkpoints,
    )
} | {
    name: partial(_of_page, page)
    for name, page in pages.with_code().items()
    if any(block.picture for block in pages.blocks(page))
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - FIGURES.keys():
        raise SystemExit(f"Unknown figure {', '.join(unknown)}. Give some of {', '.join(FIGURES)}.")
    for chosen in sys.argv[1:] or FIGURES:
        print(chosen, flush=True)
        FIGURES[chosen]()
