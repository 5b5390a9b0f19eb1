"""The solve of a batch of experiments, and its derivatives by their parameters and starts."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

import rkadjoint
from rkadjoint._fit.binding import Binding, accepts
from rkadjoint._fit.numbers import Arrangement, Floats

Result = TypeVar("Result")

EXPLICIT_STEPS = 1000
"""A solve that needs more, beside those for its outputs, is left to `method="auto"`. That takes
three times as long to compile, so it is not tried first."""
STEADY_STATE_OPTIONS = ("rtol", "atol", "mass", "engine", "nonnegative", "max_step")


class Solver:
    """The options of a fit's solves, and what has been seen of the model's stiffness."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = dict(options)
        has_fixed_steps = options.get("dt") is not None or options.get("grid") is not None
        self._chooses_method = options.get("method") is None and not has_fixed_steps
        self._tries_explicit = options.get("mass") is None
        self._has_solved = False
        if options.get("method") is None:
            self.options.pop("method", None)

    def run(self, solve: Callable[..., Result], outputs: int, settles: bool) -> Result:
        """Call `solve(**options)` with a method that suits.

        Only the first solve decides for later ones, so no result depends on what ran beside it.
        """
        if not self._chooses_method:
            return solve(**self.options)
        if settles:
            return solve(**self.options, method="rodas5p")
        is_first = not self._has_solved
        self._has_solved = True
        if self._tries_explicit:
            try:
                return solve(**self.options | {"max_steps": EXPLICIT_STEPS + outputs})
            except rkadjoint.SolverError as error:
                if error.status not in (rkadjoint.Status.STIFF, rkadjoint.Status.TOO_MANY_STEPS):
                    raise
            self._tries_explicit = not is_first
        return solve(**self.options, method="auto")


class StateDerivatives(NamedTuple):
    """Objectives of each member, and their derivatives along a further, last axis."""

    value: Floats
    by_free: Floats
    by_start: Floats | None


class Dynamics:
    """The model of a batch of experiments, which differ only in numbers.

    Args:
        f: The model.
        binding: The experiments' settings.
        arrangement: That of the state.
        t0: Their common start.
        times: The sorted output times, of shape `(members, times)`. Infinity is the steady state.
        y0: A function of `p` that gives the start, if that has derivatives of its own; or None.
        events: The user's.
        solver: The options.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        binding: Binding,
        arrangement: Arrangement,
        t0: float,
        times: Floats,
        y0: Callable[..., Any] | None,
        events: Any,
        solver: Solver,
    ) -> None:
        self.binding = binding
        self.arrangement = arrangement
        self.t0 = t0
        self.times = times
        self.solver = solver
        self.f = _bind_of_state(binding, f)
        self.settles = bool(np.isinf(times).any())
        self.outputs: Any = "ys"
        if arrangement.keys is not None:
            self.outputs = rkadjoint.Cost(
                observed=rkadjoint.jit(partial(_flat_outputs, arrangement))
            )
        self.weighted = rkadjoint.Cost(
            observed=rkadjoint.jit(partial(_weighted_outputs, arrangement))
        )

        self.options: dict[str, Any] = {}
        bound_events = [_bind_event(binding, event) for event in listed_events(events)]
        if y0 is not None:
            # Set by an action, the start gets its derivatives with no lane for each component.
            bound_events.insert(0, rkadjoint.Scheduled([t0], binding.bind(_restart, y0)))
        if bound_events:
            self.options["events"] = bound_events
        if callable(solver.options.get("jumps")):
            self.options["jumps"] = binding.bind(_of_p, solver.options["jumps"])


class Trajectories:
    """The solve of a batch for certain values of the parameters.

    Args:
        dynamics: The batch.
        free: Its free numbers, of shape `(members, free)`.
        starts: Its flat states at `t0`, of shape `(members, n)`.
    """

    def __init__(self, dynamics: Dynamics, free: Floats, starts: Floats) -> None:
        self._dynamics = dynamics
        self._members = len(starts)
        if not np.isfinite(starts).all():
            raise rkadjoint.SolverError(
                "y0 is not finite for these parameters.", rkadjoint.Status.NON_FINITE, dynamics.t0
            )
        self._y0 = dynamics.arrangement.unpack(self._unbatched(starts))
        operands = {"free": free, "fixed": dynamics.binding.fixed}
        self._operands = {name: self._unbatched(x) for name, x in operands.items() if x.size}
        self._times = dynamics.times
        if dynamics.settles:
            self._times = np.minimum(self._times, self._settling_times()[:, None])

    def states(self) -> Floats:
        """Return the flat states at the output times, of shape `(members, times, n)`."""
        solution = self._run(rkadjoint.solve, self._operands)
        return self._dynamics.arrangement.pack(solution.ys, self._times.shape)

    def jacobians(self, by_start: bool) -> StateDerivatives:
        """Return the states, of shape `(members, times, n)`, with their derivatives."""
        shape = (*self._times.shape, self._dynamics.arrangement.size)
        if not by_start and "free" not in self._operands:
            return StateDerivatives(self.states(), np.zeros((*shape, 0)), None)
        return self._derivatives(self._operands, self._dynamics.outputs, "tangent", shape, by_start)

    def pull(self, weights: Floats, by_start: bool) -> StateDerivatives:
        """Return the derivatives of each member's sum of its states times their `weights`."""
        shape = (self._members,)
        if not by_start and "free" not in self._operands:
            return StateDerivatives(np.zeros(shape), np.zeros((*shape, 0)), None)
        operands = self._operands | {"weights": self._unbatched(weights)}
        return self._derivatives(operands, self._dynamics.weighted, "adjoint", shape, by_start)

    def _derivatives(
        self, operands: dict[str, Floats], cost: Any, mode: str, shape: Any, by_start: bool
    ) -> StateDerivatives:
        has_free = "free" in operands
        wrt = ["params.free"] * has_free + ["y0"] * by_start
        found = self._run(partial(rkadjoint.sensitivities, cost=cost, wrt=wrt, mode=mode), operands)
        return StateDerivatives(
            found.value.reshape(shape),
            found.d_params["free"].reshape(*shape, -1) if has_free else np.zeros((*shape, 0)),
            self._dynamics.arrangement.pack(found.d_y0, shape) if by_start else None,
        )

    def _run(self, function: Callable[..., Result], operands: dict[str, Floats]) -> Result:
        dynamics = self._dynamics
        times = self._unbatched(self._times)
        t_span = dynamics.t0, times[..., -1]
        batch = self._batch(operands, "t_span", "t_eval")

        def solve(**options: Any) -> Result:
            options |= dynamics.options
            return function(
                dynamics.f, t_span, self._y0, operands, t_eval=times, batch=batch, **options
            )

        return dynamics.solver.run(solve, times.shape[-1], dynamics.settles)

    def _settling_times(self) -> Floats:
        """Return a time for each member, after its finite ones, by which it is at rest."""
        dynamics = self._dynamics
        given = dynamics.solver.options
        options = {name: given[name] for name in STEADY_STATE_OPTIONS if name in given}
        options |= dynamics.options
        batch = self._batch(self._operands)
        rest = rkadjoint.steady_state(dynamics.f, self._y0, self._operands, batch=batch, **options)
        last_finite = np.where(np.isfinite(self._times), self._times, dynamics.t0).max(axis=1)
        return np.maximum(last_finite, max(dynamics.t0, 0.0) + rest.t_final)

    def _batch(self, operands: dict[str, Floats], *more: str) -> tuple[str, ...] | None:
        if self._members == 1:
            return None
        return ("y0", "params", *more) if operands else ("y0", *more)

    def _unbatched(self, array: Floats) -> Floats:
        """Drop the axis of members where there is one alone, whose solve is quicker without."""
        return array[0] if self._members == 1 else array


def listed_events(events: Any) -> list[Any]:
    """Return the option `events` as a list of `Event` and `Scheduled`."""
    if events is None:
        return []
    listed = []
    for event in events if isinstance(events, tuple | list) else [events]:
        if not isinstance(event, rkadjoint.Event | rkadjoint.Scheduled):
            direction = getattr(event, "direction", 0)
            terminal = getattr(event, "terminal", False)
            event = rkadjoint.Event(event, direction=direction, terminal=terminal)
        listed.append(event)
    return listed


def _bind_event(binding: Binding, event: Any) -> Any:
    """Return an event whose functions take the operands of the batch in place of `p`."""
    if isinstance(event, rkadjoint.Scheduled):
        times = binding.bind(_of_p, event.times) if callable(event.times) else event.times
        caller = _of_state_and_index if accepts(event.action, 4) else _of_state_and_index_alone
        return replace(event, times=times, action=binding.bind(caller, event.action))
    action = event.action
    if action is not None and not accepts(action, 3) and accepts(action, 4):
        action = binding.bind(_of_state_and_index, action)
    elif action is not None:
        action = _bind_of_state(binding, action)
    return replace(event, condition=_bind_of_state(binding, event.condition), action=action)


def _bind_of_state(binding: Binding, function: Any) -> Callable[..., Any]:
    return binding.bind(_of_state if takes_p(function) else _of_state_alone, function)


def takes_p(function: Any) -> bool:
    """Return whether a function of the time and the state takes `p` as well."""
    return accepts(function, 3) or not accepts(function, 2)


# The ways to call a user's function. `make_p` turns the operands of the solve into `p`.


def _of_p(function: Any, make_p: Any, operands: Any) -> Any:
    return function(make_p(operands))


def _of_state(function: Any, make_p: Any, t: Any, y: Any, operands: Any) -> Any:
    return function(t, y, make_p(operands))


def _of_state_alone(function: Any, make_p: Any, t: Any, y: Any, operands: Any) -> Any:
    return function(t, y)


def _of_state_and_index(function: Any, make_p: Any, t: Any, y: Any, operands: Any, i: Any) -> Any:
    return function(t, y, make_p(operands), i)


def _of_state_and_index_alone(
    function: Any, make_p: Any, t: Any, y: Any, operands: Any, i: Any
) -> Any:
    return function(t, y, i)


def _restart(y0: Any, make_p: Any, t: Any, y: Any, operands: Any, i: Any) -> Any:
    return y0(make_p(operands))


def _flat_outputs(arrangement: Arrangement, ts: Any, ys: Any, operands: Any) -> Any:
    """Return the states at the output times as an array `(times, n)`."""
    columns = [entry.reshape(len(ts), -1) for entry in arrangement.entries(ys)]
    if len(columns) == 1:
        return columns[0]
    return rkadjoint.namespace(columns[0]).concat(columns, axis=1)


def _weighted_outputs(arrangement: Arrangement, ts: Any, ys: Any, operands: Any) -> Any:
    return (_flat_outputs(arrangement, ts, ys, operands) * operands["weights"]).sum()
