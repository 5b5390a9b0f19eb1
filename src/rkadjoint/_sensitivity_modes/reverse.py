"""The modes whose lanes are objectives."""

from collections.abc import Callable
from dataclasses import replace

from rkadjoint._contract.operation import add
from rkadjoint._forward_pass.integrate import Run
from rkadjoint._jvp_vjp.recording import Recording
from rkadjoint._sensitivity_modes.task import Answer, Task
from rkadjoint._typing import Array, Arrays, Scalar


def by_objectives(task: Task, run: Run, pull: Callable[[Array], Arrays]) -> Answer:
    """`pull` maps cotangents of the outputs to those of the inputs, and perhaps a trouble."""
    problem, adapter, lanes = task.problem, task.problem.adapter, task.lanes(task.count)
    value, pullback = adapter.vjp(task.objective_at, run.outputs, *task.direct_inputs())

    def group(first: Scalar) -> Arrays:
        seeds = task.unit_vectors(first, lanes, task.count, value.dtype)
        output_bars, *direct_bars = adapter.map_lanes(pullback, seeds)
        if output_bars is None:
            output_bars = problem.loops.zeros((lanes, *run.outputs.shape))
        direct, through = dict(zip(task.direct, direct_bars, strict=True)), pull(output_bars)
        totals = [add(bar, direct.get(i)) for i, bar in zip(task.mask, through, strict=False)]
        return *totals, *through[len(totals) :]

    results = task.in_groups(task.count, lanes, group)
    return Answer(run, value, results[: len(task.mask)], *results[len(task.mask) :])


def adjoint(task: Task) -> Answer:
    lanes = task.lanes(task.count)
    with Recording(task.problem, task.mask, lanes) as recording:
        if recording.reusable and task.request.lanes is None:
            task = replace(task, request=task.request._replace(lanes=task.problem.ode.best_lanes))
        unswept = iter([recording])

        def pull(output_bars: Array) -> Arrays:
            intact = recording if recording.reusable else next(unswept, None)
            return (intact or Recording(task.problem, task.mask, lanes)).pull(output_bars)

        return by_objectives(task, recording.run, pull)
