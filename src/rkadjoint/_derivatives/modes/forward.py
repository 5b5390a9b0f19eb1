"""The modes whose lanes are inputs: tangents, continuous sensitivities, finite differences."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple, TypeAlias

from rkadjoint._derivatives.adjoint import dtypes_of, reached
from rkadjoint._derivatives.modes.objectives import Answer, Objectives, trouble_rows
from rkadjoint._derivatives.tangent import Lifted
from rkadjoint._forward.integrate import integrate
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._problem.inputs import Inputs
from rkadjoint._typing import Array, Arrays, Scalar

Directional: TypeAlias = Callable[[Arrays], tuple[Array, Run]]
"""A function from tangents of the inputs to those of the objectives, of shape `(lanes, M)`, and
the run that found them."""


class _Coordinates(NamedTuple):
    """The real coordinates of one input. Those of its imaginary part follow those of its real."""

    shape: tuple[int, ...]
    dtype: Any
    is_complex: bool
    start: int
    """Where they begin among the coordinates of all the inputs."""

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def stop(self) -> int:
        return self.start + (2 * self.size if self.is_complex else self.size)


def _coordinates_of_inputs(objectives: Objectives) -> list[_Coordinates]:
    ivp = objectives.ivp
    arrays = objectives.wrt.pick(ivp.inputs)
    found: list[_Coordinates] = []
    for array, dtype in zip(arrays, dtypes_of(ivp, objectives.wrt), strict=True):
        is_complex = ivp.loops.xp.isdtype(dtype, "complex floating")
        start = found[-1].stop if found else 0
        found.append(_Coordinates(tuple(array.shape), dtype, is_complex, start))
    return found


def _by_inputs(objectives: Objectives, along: Directional, lanes: int) -> tuple[Arrays, Array]:
    """Differentiate along each real coordinate of the inputs, in groups of `lanes`.

    The results are the `derivatives` and the `trouble` of an `Answer`.
    """
    ivp = objectives.ivp
    xp = ivp.loops.xp
    inputs = _coordinates_of_inputs(objectives)
    total = inputs[-1].stop

    def tangents_of(own: _Coordinates, first: Scalar) -> Array:
        units = objectives.unit_vectors(first - own.start, lanes, own.stop - own.start, own.dtype)
        if own.is_complex:
            units = units[:, : own.size] + 1j * units[:, own.size :]
        return xp.reshape(units, (lanes, *own.shape))

    def group(first: Scalar) -> Arrays:
        slopes, own_run = along(tuple(tangents_of(own, first) for own in inputs))
        return slopes, trouble_rows(ivp, lanes, own_run.counts.status, 0.0)

    slopes, trouble = objectives.in_groups(total, lanes, group)

    def derivative_by(own: _Coordinates) -> Array:
        block = xp.astype(slopes[own.start : own.stop, :].mT, own.dtype)
        if own.is_complex:
            imaginary_unit = 1j if ivp.adapter.conjugates else -1j
            block = block[:, : own.size] + imaginary_unit * block[:, own.size :]
        return xp.reshape(block, (objectives.count, *own.shape))

    return tuple(map(derivative_by, inputs)), trouble


def _by_lifting(objectives: Objectives, steers: bool) -> Answer:
    """Solve for the tangents beside the state. With `steers`, they share in the error control."""
    ivp = objectives.ivp
    total = _coordinates_of_inputs(objectives)[-1].stop
    lanes = objectives.lanes(total)
    # One lifted solve with the steps of the plain one has that one's results too.
    is_one_pass = lanes == total and not steers and not _needs_plain_pass(ivp)
    plain_runs = [] if is_one_pass else [integrate(ivp)]

    def along(tangents: Arrays) -> tuple[Array, Run]:
        output_dots, own_run = Lifted(ivp, objectives.wrt, tangents, steers).run()
        if is_one_pass:
            plain_runs.append(own_run._replace(outputs=own_run.outputs[:, : ivp.ode.size]))
        state_dots = objectives.states(_without_blanks(ivp, own_run, output_dots))
        states = objectives.states(plain_runs[0].outputs)
        if not objectives.reads_inputs:
            if ivp.nonnegative is not None:
                state_dots = ivp.nonnegative.output_tangents(states, state_dots)
            return objectives.function(state_dots, ivp.inputs), own_run
        primals = states, *objectives.direct_inputs()
        direct_dots = objectives.direct.pick(objectives.wrt.named(tangents))
        _, slopes = ivp.adapter.jvp(objectives.at, primals, (state_dots, *direct_dots))
        return slopes, own_run

    derivatives, trouble = _by_inputs(objectives, along, lanes)
    (run,) = plain_runs
    value = objectives.at(objectives.states(run.outputs), *objectives.direct_inputs())
    return Answer(run, value, derivatives, trouble)


def _without_blanks(ivp: Ivp, run: Run, output_dots: Array) -> Array:
    """The tangents, with zero for the outputs after a terminal event, as in the adjoint."""
    if not any(event.terminal for event in ivp.ode.events.watched_events):
        return output_dots
    xp = ivp.loops.xp
    has_failed = ivp.loops.to_device(run.counts.status != 0, xp.bool)
    counts = reached(ivp, run) | has_failed
    return xp.where(counts[None, ...], output_dots, xp.zeros_like(output_dots))


def _needs_plain_pass(ivp: Ivp) -> bool:
    """Whether the solve has events to report, or user code that must see the state alone."""
    events = ivp.ode.events
    has_events = bool(events.declared or events.jumps.count) or events.switches is not None
    is_observed = getattr(ivp.options.controller, "observe", None) is not None
    return has_events or is_observed or ivp.ode.first_rhs is not None


def tangent(objectives: Objectives) -> Answer:
    """The exact forward derivative of the steps."""
    return _by_lifting(objectives, steers=False)


def continuous_forward(objectives: Objectives) -> Answer:
    """The solution of the sensitivity equations, with steps that suit those too."""
    return _by_lifting(objectives, steers=True)


def finite_difference(objectives: Objectives) -> Answer:
    """Forward differences: one more solve for each input `x`, moved by `bump * (1 + |x|)`."""
    ivp = objectives.ivp
    xp = ivp.loops.xp
    bump = objectives.request.bump
    if bump is None:
        bump = ivp.loops.eps**0.5
    run = integrate(ivp)
    value = objectives.at(objectives.states(run.outputs), *objectives.direct_inputs())
    originals = objectives.wrt.pick(ivp.inputs)
    follow_params = _jumps_that_follow(objectives, run)

    def along(tangents: Arrays) -> tuple[Array, Run]:
        pairs = zip(originals, tangents, strict=True)
        moved = tuple(x + bump * (1 + xp.abs(x)) * dot[0, ...] for x, dot in pairs)
        # This is the move as it was rounded.
        distance = sum(xp.sum(xp.abs(new - old)) for new, old in zip(moved, originals, strict=True))
        inputs = follow_params(objectives.wrt.put(ivp.inputs, moved))
        own_run = integrate(Ivp(ivp.adapter, ivp.ode, ivp.options, inputs, ivp.wrt))
        slopes = (objectives.of(objectives.states(own_run.outputs), inputs) - value) / distance
        return slopes[None, :], own_run

    return Answer(run, value, *_by_inputs(objectives, along, lanes=1))


def _jumps_that_follow(objectives: Objectives, run: Run) -> Callable[[Inputs], Inputs]:
    """A function that moves the known times of its inputs along with their parameters."""
    if objectives.pull_jumps is None:
        return lambda inputs: inputs
    ivp = objectives.ivp
    xp = ivp.loops.xp
    count = ivp.timeline.jumps.shape[0]
    each_jump = objectives.unit_vectors(0, count, count, ivp.loops.real_dtype)
    jacobians, _ = objectives.pull_jumps(run.outputs[-1, :], each_jump)

    def follow_params(inputs: Inputs) -> Inputs:
        for i, jacobian in zip(objectives.wrt.params, jacobians, strict=True):
            if jacobian is not None:
                terms = xp.reshape(jacobian * (inputs.params[i] - ivp.f.params[i]), (count, -1))
                jumps = ivp.timeline.on_device(inputs.jumps) + xp.sum(xp.real(terms), axis=1)
                inputs = inputs._replace(jumps=jumps)
        return inputs

    return follow_params
