"""The modes whose lanes are objectives."""

from collections.abc import Callable
from dataclasses import replace

from rkadjoint._contract.operation import add
from rkadjoint._derivatives.adjoint import Adjoint
from rkadjoint._derivatives.modes.objectives import Answer, Objectives
from rkadjoint._forward.run import Run
from rkadjoint._typing import Array, Arrays, Scalar


def by_objectives(objectives: Objectives, run: Run, pull: Callable[[Array], Arrays]) -> Answer:
    """`pull` maps cotangents of the outputs to those of the inputs, and perhaps a trouble."""
    ivp, adapter, lanes = objectives.ivp, objectives.ivp.adapter, objectives.lanes(objectives.count)
    value, pullback = adapter.vjp(objectives.at, run.outputs, *objectives.direct_inputs())

    def group(first: Scalar) -> Arrays:
        seeds = objectives.unit_vectors(first, lanes, objectives.count, value.dtype)
        output_bars, *direct_bars = adapter.map_lanes(pullback, seeds)
        if output_bars is None:
            output_bars = ivp.loops.zeros((lanes, *run.outputs.shape))
        through, wrt = pull(output_bars), objectives.wrt
        blank = wrt.named((None,) * len(wrt.pick(ivp.inputs)))
        direct = wrt.pick(objectives.direct.put(blank, tuple(direct_bars)))
        totals = list(map(add, through, direct))
        return *totals, *through[len(totals) :]

    results = objectives.in_groups(objectives.count, lanes, group)
    count = len(objectives.wrt.pick(ivp.inputs))
    return Answer(run, value, results[:count], *results[count:])


def adjoint(objectives: Objectives) -> Answer:
    ode, request = objectives.ivp.ode, objectives.request
    request = request._replace(workers=max(request.workers, ode.best_workers))
    objectives = replace(objectives, request=request)
    lanes = objectives.lanes(objectives.count)
    with Adjoint(objectives.ivp, lanes) as first_run:
        if first_run.reusable:
            best = objectives.lanes(objectives.count, ode.best_lanes)
            objectives = replace(objectives, request=request._replace(lanes=best))
        # A compiled loop has one body for all its groups.
        is_repeated = objectives.ivp.loops.compiled and lanes < objectives.count
        unswept = iter([] if is_repeated else [first_run])

        def pull(output_bars: Array) -> Arrays:
            intact = first_run if first_run.reusable else next(unswept, None)
            return (intact or Adjoint(objectives.ivp, lanes)).pull(output_bars)

        return by_objectives(objectives, first_run.run, pull)
