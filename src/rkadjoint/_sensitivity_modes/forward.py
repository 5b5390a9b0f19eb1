"""The modes whose lanes are inputs: tangents, continuous sensitivities, finite differences."""

from collections.abc import Callable
from itertools import accumulate
from math import prod

from rkadjoint._forward_pass.integrate import Run, integrate
from rkadjoint._jvp_vjp.tangent import Lifted
from rkadjoint._problem import JUMPS, PARAMS, Y0, Problem, replaced, selected
from rkadjoint._sensitivity_modes.task import Answer, Task
from rkadjoint._typing import Array, Arrays, Scalar

Directional = Callable[[Arrays], tuple[Array, Run]]
"""From tangents of the inputs, those of the objectives and the run that found them."""


def _by_inputs(
    task: Task, run: Run, value: Array, along: Directional, most_lanes: int | None
) -> Answer:
    """Differentiate along each real coordinate of the inputs. A complex number has two."""
    problem, loops, xp = task.problem, task.problem.loops, task.problem.loops.xp
    inputs = selected(problem.inputs, task.mask)
    dtypes = [loops.real_dtype if i < Y0 else problem.inputs[i].dtype for i in task.mask]
    parts = [1 + xp.isdtype(dtype, "complex floating") for dtype in dtypes]
    sizes = [prod(array.shape) for array in inputs]
    *offsets, total = accumulate((k * n for k, n in zip(parts, sizes, strict=True)), initial=0)
    lanes = most_lanes or task.lanes(total)

    def group(first: Scalar) -> Arrays:
        tangents = []
        for array, dtype, count, size, offset in zip(
            inputs, dtypes, parts, sizes, offsets, strict=True
        ):
            units = task.unit_vectors(first - offset, lanes, count * size, dtype)
            units = units if count == 1 else units[:, :size] + 1j * units[:, size:]
            tangents.append(xp.reshape(units, (lanes, *array.shape)))
        slopes, own_run = along(tuple(tangents))
        return slopes, trouble(problem, lanes, own_run.report[0], 0.0)

    slopes, troubles = task.in_groups(total, lanes, group)
    derivatives = []
    for array, dtype, count, size, offset in zip(
        inputs, dtypes, parts, sizes, offsets, strict=True
    ):
        block = xp.astype(slopes[offset : offset + count * size, :].mT, dtype)
        if count == 2:
            block = block[:, :size] + (1j if problem.adapter.conjugates else -1j) * block[:, size:]
        derivatives.append(xp.reshape(block, (task.count, *array.shape)))
    return Answer(run, value, tuple(derivatives), troubles)


def trouble(problem: Problem, lanes: int, status: Scalar, drift: Scalar) -> Array:
    row = problem.on_device(problem.loops.host.asarray([status, drift]))
    return problem.loops.xp.broadcast_to(row, (lanes, 2))


def _lifted(task: Task, steers: bool) -> Answer:
    problem = task.problem
    run = integrate(problem, differentiating=True)

    def along(tangents: Arrays) -> tuple[Array, Run]:
        output_dots, own_run = Lifted(problem, task.mask, tangents, steers).run()
        direct_dots = [dot for i, dot in zip(task.mask, tangents, strict=True) if i in task.direct]
        primals = (run.outputs, *task.direct_inputs())
        return problem.adapter.jvp(task.objective_at, primals, (output_dots, *direct_dots))[
            1
        ], own_run

    value = task.objective_at(run.outputs, *task.direct_inputs())
    return _by_inputs(task, run, value, along, None)


def tangent(task: Task) -> Answer:
    return _lifted(task, steers=False)


def continuous_forward(task: Task) -> Answer:
    return _lifted(task, steers=True)


def finite_difference(task: Task) -> Answer:
    """Forward differences: one more solve for each input `x`, moved by `bump * (1 + |x|)`."""
    problem, xp = task.problem, task.problem.loops.xp
    bump = task.request.bump or problem.loops.eps**0.5
    run = integrate(problem, differentiating=True)
    value = task.objective_at(run.outputs, *task.direct_inputs())
    chosen = selected(problem.inputs, task.mask)
    jump_count = problem.timeline.jumps.shape[0]
    links: dict[int, Array] = {}
    if task.pull_jumps:
        each_jump = task.unit_vectors(0, jump_count, jump_count, problem.loops.real_dtype)
        links, _ = task.pull_jumps(run.outputs[-1, :], each_jump)

    def along(tangents: Arrays) -> tuple[Array, Run]:
        moved = [
            x + bump * (1 + xp.abs(x)) * dot[0, ...]
            for x, dot in zip(chosen, tangents, strict=True)
        ]
        distance = sum(xp.sum(xp.abs(new - old)) for new, old in zip(moved, chosen, strict=True))
        inputs = list(replaced(problem.inputs, task.mask, tuple(moved)))
        for i, link in links.items():
            if link is not None:
                change = xp.reshape(
                    link * (inputs[PARAMS + i] - problem.params[i]), (jump_count, -1)
                )
                inputs[JUMPS] = problem.on_device(inputs[JUMPS]) + xp.sum(xp.real(change), axis=1)
        nearby = Problem(problem.adapter, problem.ode, problem.options, tuple(inputs))
        own_run = integrate(nearby, differentiating=True)
        return ((task.objective(own_run.outputs, *inputs) - value) / distance)[None, :], own_run

    return _by_inputs(task, run, value, along, 1)
