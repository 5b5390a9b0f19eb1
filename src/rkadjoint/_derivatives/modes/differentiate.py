"""`sensitivities` as one operation: pick the mode, and credit jump times to the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.operation import Operation, add
from rkadjoint._derivatives.modes import continuous, forward, reverse
from rkadjoint._derivatives.modes.jump_links import JumpLinks
from rkadjoint._derivatives.modes.objectives import Answer, Objectives, Request
from rkadjoint._derivatives.operation import SolveOperation
from rkadjoint._forward.ivp import Ivp
from rkadjoint._problem.equation import EventGroup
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


@dataclass(frozen=True, eq=False)
class Differentiate(Operation):
    """Its results: those of the flow, the objectives, a diagnosis, then the derivatives.

    The diagnosis holds the status of the mode's own solves, the drift of a backsolve, and
    whether a jump time depends on the parameters in an unknown way.
    """

    flow: SolveOperation
    request: Request
    wrt: Wrt
    count: int
    objective: Callable[[Array, Inputs], Array]
    reads_inputs: bool
    time_functions: tuple[tuple[slice, Callable[[Inputs], Array]], ...]
    """The known times that were given as functions of the parameters, and where they stand."""
    plain_jumps: EventGroup | None
    """`jumps`, if it was given as numbers."""

    differentiable_results = 0

    @property
    def adapter(self) -> Adapter:  # type: ignore[override]
        return self.flow.adapter

    @property
    def differentiates_by(self) -> Mask:
        return self.wrt.mask()

    def run(self, operands: Arrays, tape: Any = None) -> Arrays:
        moves = bool(self.wrt.params and (self.time_functions or self.plain_jumps))
        # Finite differences must move a jump and its parameter together, not one by one.
        wrt = self.wrt._replace(jumps=moves and self.request.mode != "finite_difference")
        with self.adapter.registration.running():
            ivp = self.flow.ivp(operands, wrt, first=True)
            loops, xp = ivp.loops, ivp.loops.xp
            pull_jumps = partial(self._pull_jumps, ivp) if moves else None
            direct = self.wrt if self.reads_inputs else Wrt()
            objectives = Objectives(
                ivp, self.request, wrt, self.count, self.objective, direct, pull_jumps
            )
            run, value, derivatives, trouble = MODES[self.request.mode](objectives)

            found, unclear = wrt.named(derivatives), loops.zeros((), xp.bool)
            if pull_jumps:
                none = loops.zeros((self.count, *ivp.timeline.jumps.shape), loops.real_dtype)
                via_jumps, unclear = pull_jumps(
                    run.outputs[-1, :], found.jumps if wrt.jumps else none
                )
                totals = tuple(map(add, selected(found.params, wrt.params), via_jumps))
                found = found._replace(params=replaced(found.params, wrt.params, totals))
            worst = (
                loops.zeros((2,), loops.real_dtype) if trouble is None else xp.max(trouble, axis=0)
            )
            diagnosis = xp.concat([worst, xp.astype(unclear, loops.real_dtype)[None]])
            return *run[:3], value, diagnosis, *self.wrt.pick(found)

    def _pull_jumps(self, ivp: Ivp, y_final: Array, bars: Array) -> tuple[Arrays, Array]:
        by_params, unclear = Wrt(params=self.wrt.params), ivp.loops.zeros((), ivp.loops.xp.bool)
        totals: Arrays = (None,) * len(by_params.params)
        if self.plain_jumps:
            linked, unclear = JumpLinks(ivp, self.plain_jumps, by_params.params, y_final).pull(bars)
            totals = tuple(map(linked.get, by_params.params))
        for span, times in self.time_functions:
            _, pullback = self.adapter.vjp(
                lambda *x, times=times: times(by_params.put(ivp.inputs, x)),
                *by_params.pick(ivp.inputs),
            )
            totals = tuple(map(add, totals, self.adapter.map_lanes(pullback, bars[:, span])))
        return totals, unclear

    def refuse_derivative(self) -> NoReturn:
        raise NotImplementedError(
            "The results of sensitivities cannot be differentiated again. Differentiate solve, "
            "which has first and second derivatives, with the framework's own functions."
        )

    def record(self, operands: Arrays, mask: Mask) -> NoReturn:
        self.refuse_derivative()

    def working_bytes(self, operands: Arrays) -> int:
        return self.flow.working_bytes(operands) * (1 + self.count // 8)
