"""The modes whose lanes are objectives."""

from collections.abc import Callable
from dataclasses import replace

from rkadjoint._contract.operation import add
from rkadjoint._derivatives.adjoint import Adjoint
from rkadjoint._derivatives.modes.cost_pullback import CostPullback
from rkadjoint._derivatives.modes.objectives import Answer, Objectives
from rkadjoint._derivatives.modes.responses import responses_of
from rkadjoint._forward.run import Run
from rkadjoint._typing import Array, Arrays, Scalar


def by_objectives(objectives: Objectives, run: Run, pull: Callable[[Array], Arrays]) -> Answer:
    """Differentiate each objective in a lane of its own.

    `pull` maps cotangents of the outputs, of shape `(lanes, outputs, size)`, to those of the inputs
    in `wrt`. It may append its `trouble_rows`.
    """
    wrt = objectives.wrt
    input_count = len(wrt.mask())
    lanes = objectives.lanes(objectives.count)
    cost = CostPullback(objectives, run.outputs)

    def group(first: Scalar) -> Arrays:
        seeds = objectives.unit_vectors(first, lanes, objectives.count, cost.value.dtype)
        output_bars, direct_bars = cost(seeds)
        pulled = pull(output_bars)
        no_bars = wrt.named((None,) * input_count)
        direct = wrt.pick(objectives.direct.put(no_bars, direct_bars))
        derivatives = tuple(map(add, pulled[:input_count], direct))
        # Read here, the derivatives of all the groups need no further pass, and so no copy.
        responses = responses_of(objectives.ivp, wrt, wrt.named(derivatives), lanes)
        return responses, *derivatives, *pulled[input_count:]

    responses, *results = objectives.in_groups(objectives.count, lanes, group)
    trouble = results.pop() if len(results) > input_count else None
    return Answer(run, cost.value, tuple(results), trouble, responses)


def adjoint(objectives: Objectives) -> Answer:
    """The discrete adjoint: one forward pass, and a reverse sweep for each group of lanes."""
    ivp = objectives.ivp
    request = objectives.request
    request = request._replace(workers=max(request.workers, ivp.ode.best_workers))
    objectives = replace(objectives, request=request)
    lanes = objectives.lanes(objectives.count)
    with Adjoint(ivp, lanes) as first_pass:
        if first_pass.reusable:
            # More groups then cost no more forward passes.
            best = objectives.lanes(objectives.count, ivp.ode.best_lanes)
            objectives = replace(objectives, request=request._replace(lanes=best))
            return by_objectives(objectives, first_pass.run, first_pass.pull)

        # A sweep uses its checkpoints up, so only one group can have the first pass. In a compiled
        # loop, which has one body for all the groups, none can.
        has_one_body = ivp.loops.compiled and lanes < objectives.count
        unswept = iter([] if has_one_body else [first_pass])

        def pull(output_bars: Array) -> Arrays:
            forward_pass = next(unswept, None)
            if forward_pass is None:
                forward_pass = Adjoint(ivp, lanes)
            return forward_pass.pull(output_bars)

        return by_objectives(objectives, first_pass.run, pull)
