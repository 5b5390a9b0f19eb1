"""`sensitivities` as one operation: pick the mode, and credit jump times to the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.operation import Operation, Tape, add
from rkadjoint._derivatives.modes import continuous, forward, reverse
from rkadjoint._derivatives.modes.jump_links import JumpLinks
from rkadjoint._derivatives.modes.objectives import Answer, Objectives, Request
from rkadjoint._derivatives.modes.responses import responses_of
from rkadjoint._derivatives.operation import SPAN_ENDS, SolveOperation, results_of
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._problem.inputs import Inputs, Wrt, replaced, selected
from rkadjoint._typing import Array, Arrays, Mask

MODES: dict[str, Callable[[Objectives], Answer]] = {
    "adjoint": reverse.adjoint,
    "tangent": forward.tangent,
    "continuous_forward": forward.continuous_forward,
    "continuous_adjoint": continuous.continuous_adjoint,
    "backsolve": continuous.backsolve,
    "finite_difference": forward.finite_difference,
}
"""The function behind each mode."""

LIFTED_MODES = ("tangent", "continuous_forward")
"""The modes that carry a tangent for each input beside the state."""

FORWARD_MODES = (*LIFTED_MODES, "finite_difference")
"""The modes whose lanes are inputs. Those of the others are objectives."""

OBJECTIVES_PER_COPY = 8
"""Roughly how many objectives take as much memory as the solve itself."""


@dataclass(frozen=True, eq=False)
class Differentiate(Operation):
    """A solve together with the derivatives of its objectives.

    Its results are those of the solve, the M objectives, a diagnosis, what `responses_of` gives,
    and then an array of shape `(M, *input.shape)` for each input in `wrt`. The diagnosis has three
    numbers: the status of the mode's own solves, the drift of a backsolve, and whether the time of
    a jump depends on the parameters in an unknown way.
    """

    solve: SolveOperation
    request: Request
    wrt: Wrt
    count: int
    """M, the number of objectives; or if `is_per_output`, their number for each output time."""
    objective: Callable[[Array, Inputs], Array]
    """The vector of the objectives, from the states at `t_eval` and the end, and the inputs."""
    reads_inputs: bool
    """False if the objectives are just some entries of those states."""
    reads_t_eval: bool
    """False if they depend on no time, and on no state but the last."""
    time_functions: tuple[tuple[slice, Callable[[Inputs], Array]], ...]
    """The known times that were given as functions of the parameters, and where they stand."""
    is_per_output: bool

    differentiable_results = 0

    @property
    def adapter(self) -> Adapter:  # type: ignore[override]
        return self.solve.adapter

    @property
    def differentiates_by(self) -> Mask:
        return self.wrt.mask()

    def shortest_lengths(self, operands: Sequence[Any]) -> dict[int, int]:
        """Those of the solve, unless the lanes or a function of the user's depend on them."""
        lengths = self.solve.shortest_lengths(operands)
        is_forward = self.request.mode in FORWARD_MODES
        has_lane_for_each = self.wrt.times if is_forward else self.is_per_output
        if has_lane_for_each or self.request.output_room is None:
            del lengths[Inputs._fields.index("times")]
        if self.time_functions:
            for position in self.solve.shortest_known_times(operands):
                del lengths[position]
        return lengths

    def _count_of(self, operands: Arrays) -> int:
        """M, for these operands."""
        if not self.is_per_output:
            return self.count
        return self.count * (Inputs.of(operands).times.shape[0] - SPAN_ENDS)

    def run(self, operands: Arrays, tape: Tape | None = None) -> Arrays:
        has_jumps = bool(self.time_functions) or self.solve.ode.events.jumps.need_links
        jumps_may_move = has_jumps and bool(self.wrt.params)
        # Finite differences must move a jump and its parameter together, not one by one.
        wrt = self.wrt._replace(jumps=jumps_may_move and self.request.mode != "finite_difference")
        with self.adapter.registration.running():
            ivp = self.solve.ivp(operands, wrt, first=True)
            pull_jumps = partial(self._pull_jumps, ivp) if jumps_may_move else None
            objectives = Objectives(
                ivp,
                self.request,
                wrt,
                self._count_of(operands),
                self.objective,
                self.reads_inputs,
                self.reads_t_eval,
                pull_jumps,
            )
            answer = MODES[self.request.mode](objectives)

            found = wrt.named(answer.derivatives)
            unclear = ivp.loops.zeros((), ivp.loops.xp.bool)
            if jumps_may_move:
                found, unclear = self._credit_jumps(ivp, answer.run, found)
            responses = answer.responses
            if responses is None or jumps_may_move:
                responses = responses_of(ivp, self.wrt, found, objectives.count)
            diagnosis = _diagnosis(ivp, answer.trouble, unclear)
            derivatives = self.wrt.pick(found)
            return *results_of(answer.run), answer.value, diagnosis, responses, *derivatives

    def _credit_jumps(self, ivp: Ivp, run: Run, found: Inputs) -> tuple[Inputs, Array]:
        """Add the derivatives by the known times to those by the parameters that set them.

        Also says whether a dependence is unclear.
        """
        jump_bars = found.jumps
        if jump_bars is None:
            shape = (self._count_of(ivp.inputs.operands()), *ivp.timeline.jumps.shape)
            jump_bars = ivp.loops.zeros(shape, ivp.loops.real_dtype)
        via_jumps, unclear = self._pull_jumps(ivp, run.outputs[-1, :], jump_bars)
        wanted = self.wrt.params
        totals = tuple(map(add, selected(found.params, wanted), via_jumps))
        return found._replace(params=replaced(found.params, wanted, totals)), unclear

    def _pull_jumps(self, ivp: Ivp, y_final: Array, jump_bars: Array) -> tuple[Arrays, Array]:
        """Pull cotangents of shape `(lanes, jumps)` back to the parameters in `wrt`.

        Also says whether a dependence is unclear.
        """
        by_params = Wrt(params=self.wrt.params)
        totals: Arrays = (None,) * len(by_params.params)
        unclear = ivp.loops.zeros((), ivp.loops.xp.bool)
        if self.solve.ode.events.jumps.need_links:
            links = JumpLinks(ivp, by_params.params, y_final)
            linked, unclear = links.pull(jump_bars)
            totals = tuple(map(linked.get, by_params.params))

        def of_params(times: Callable[[Inputs], Array], *params: Array) -> Array:
            return times(by_params.put(ivp.inputs, params))

        for place, times in self.time_functions:
            _, pullback = self.adapter.vjp(partial(of_params, times), *by_params.pick(ivp.inputs))
            totals = tuple(map(add, totals, self.adapter.map_lanes(pullback, jump_bars[:, place])))
        return totals, unclear

    def refuse_derivative(self) -> NoReturn:
        raise NotImplementedError(
            "The results of sensitivities cannot be differentiated again. Differentiate solve, "
            "which has first and second derivatives, with the framework's own functions."
        )

    def record(self, operands: Arrays, mask: Mask) -> NoReturn:
        self.refuse_derivative()

    def working_bytes(self, operands: Arrays) -> int:
        return self.solve.working_bytes(operands) * (
            1 + self._count_of(operands) // OBJECTIVES_PER_COPY
        )


def _diagnosis(ivp: Ivp, trouble: Array | None, unclear: Array) -> Array:
    """The worst status and the worst drift of any lane, and the flag `unclear`, as real numbers."""
    xp = ivp.loops.xp
    real = ivp.loops.real_dtype
    worst = ivp.loops.zeros((2,), real) if trouble is None else xp.max(trouble, axis=0)
    return xp.concat([worst, xp.astype(unclear, real)[None]])
