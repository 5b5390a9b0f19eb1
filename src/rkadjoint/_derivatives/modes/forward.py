"""The modes whose lanes are inputs: tangents, continuous sensitivities, finite differences."""

from collections.abc import Callable
from itertools import accumulate
from math import prod

from rkadjoint._derivatives.adjoint import dtypes_of
from rkadjoint._derivatives.modes.objectives import Answer, Objectives
from rkadjoint._derivatives.tangent import Lifted
from rkadjoint._forward.integrate import integrate
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._typing import Array, Arrays, Scalar

Directional = Callable[[Arrays], tuple[Array, Run]]
"""From tangents of the inputs, those of the objectives and the run that found them."""


def _by_inputs(
    objectives: Objectives, run: Run, value: Array, along: Directional, most_lanes: int | None
) -> Answer:
    """Differentiate along each real coordinate of the inputs. A complex number has two."""
    ivp, xp = objectives.ivp, objectives.ivp.loops.xp
    inputs = objectives.wrt.pick(ivp.inputs)
    dtypes = dtypes_of(ivp, objectives.wrt)
    parts = [1 + xp.isdtype(dtype, "complex floating") for dtype in dtypes]
    sizes = [prod(array.shape) for array in inputs]
    *offsets, total = accumulate((k * n for k, n in zip(parts, sizes, strict=True)), initial=0)
    lanes = most_lanes or objectives.lanes(total)

    def group(first: Scalar) -> Arrays:
        tangents = []
        for array, dtype, count, size, offset in zip(
            inputs, dtypes, parts, sizes, offsets, strict=True
        ):
            units = objectives.unit_vectors(first - offset, lanes, count * size, dtype)
            units = units if count == 1 else units[:, :size] + 1j * units[:, size:]
            tangents.append(xp.reshape(units, (lanes, *array.shape)))
        slopes, own_run = along(tuple(tangents))
        return slopes, trouble(ivp, lanes, own_run.counts.status, 0.0)

    slopes, troubles = objectives.in_groups(total, lanes, group)
    derivatives = []
    for array, dtype, count, size, offset in zip(
        inputs, dtypes, parts, sizes, offsets, strict=True
    ):
        block = xp.astype(slopes[offset : offset + count * size, :].mT, dtype)
        if count == 2:
            block = block[:, :size] + (1j if ivp.adapter.conjugates else -1j) * block[:, size:]
        derivatives.append(xp.reshape(block, (objectives.count, *array.shape)))
    return Answer(run, value, tuple(derivatives), troubles)


def trouble(ivp: Ivp, lanes: int, status: Scalar, drift: Scalar) -> Array:
    row = ivp.timeline.on_device(ivp.loops.host.asarray([status, drift]))
    return ivp.loops.xp.broadcast_to(row, (lanes, 2))


def _lifted(objectives: Objectives, steers: bool) -> Answer:
    ivp = objectives.ivp
    run = integrate(ivp)

    def along(tangents: Arrays) -> tuple[Array, Run]:
        output_dots, own_run = Lifted(ivp, objectives.wrt, tangents, steers).run()
        primals = run.outputs, *objectives.direct_inputs()
        dots = output_dots, *objectives.only_direct(tangents)
        return ivp.adapter.jvp(objectives.at, primals, dots)[1], own_run

    value = objectives.at(run.outputs, *objectives.direct_inputs())
    return _by_inputs(objectives, run, value, along, None)


def tangent(objectives: Objectives) -> Answer:
    return _lifted(objectives, steers=False)


def continuous_forward(objectives: Objectives) -> Answer:
    return _lifted(objectives, steers=True)


def finite_difference(objectives: Objectives) -> Answer:
    """Forward differences: one more solve for each input `x`, moved by `bump * (1 + |x|)`."""
    ivp, xp = objectives.ivp, objectives.ivp.loops.xp
    bump = objectives.request.bump or ivp.loops.eps**0.5
    run = integrate(ivp)
    value = objectives.at(run.outputs, *objectives.direct_inputs())
    chosen = objectives.wrt.pick(ivp.inputs)
    jump_count = ivp.timeline.jumps.shape[0]
    links: Arrays = ()
    if objectives.pull_jumps:
        each_jump = objectives.unit_vectors(0, jump_count, jump_count, ivp.loops.real_dtype)
        links, _ = objectives.pull_jumps(run.outputs[-1, :], each_jump)

    def along(tangents: Arrays) -> tuple[Array, Run]:
        moved = [
            x + bump * (1 + xp.abs(x)) * dot[0, ...]
            for x, dot in zip(chosen, tangents, strict=True)
        ]
        distance = sum(xp.sum(xp.abs(new - old)) for new, old in zip(moved, chosen, strict=True))
        inputs = objectives.wrt.put(ivp.inputs, tuple(moved))
        for i, link in zip(objectives.wrt.params, links, strict=False):
            if link is not None:
                change = xp.reshape(link * (inputs.params[i] - ivp.f.params[i]), (jump_count, -1))
                jumps = ivp.timeline.on_device(inputs.jumps) + xp.sum(xp.real(change), axis=1)
                inputs = inputs._replace(jumps=jumps)
        own_run = integrate(Ivp(ivp.adapter, ivp.ode, ivp.options, inputs, ivp.wrt))
        return ((objectives.function(own_run.outputs, inputs) - value) / distance)[None, :], own_run

    return _by_inputs(objectives, run, value, along, 1)
