"""`sensitivities` as one operation: pick the mode, and credit jump times to the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.operation import Operation, add
from rkadjoint._jvp_vjp.flow import Flow
from rkadjoint._jvp_vjp.recording import wanted_params
from rkadjoint._problem import JUMPS, PARAMS, Problem, replaced, selected
from rkadjoint._sensitivity_modes import continuous, forward, reverse
from rkadjoint._sensitivity_modes.switches import Switches
from rkadjoint._sensitivity_modes.task import Answer, Request, Task
from rkadjoint._typing import Array, Arrays, Mask

MODES: dict[str, Callable[[Task], Answer]] = {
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

    flow: Flow
    request: Request
    mask: Mask
    count: int
    objective: Callable[..., Array]
    reads_inputs: bool
    jump_times: Callable[..., Array] | None
    """`jump_times(*inputs)`, if `jumps` was given as a function."""

    differentiable_results = 0

    @property
    def adapter(self) -> Adapter:  # type: ignore[override]
        return self.flow.adapter

    def run(self, operands: Arrays, tape: Any = None) -> Arrays:
        with self.adapter.registration.running():
            problem = self.flow.problem(operands)
            loops, xp = problem.loops, problem.loops.xp
            pull_jumps, mask = None, self.mask
            if problem.timeline.has_jumps and wanted_params(mask):
                pull_jumps = partial(self._pull_jumps, problem)
                # Finite differences must move a jump and its parameter together, not one by one.
                if self.request.mode != "finite_difference":
                    mask = tuple(sorted({*mask, JUMPS}))
            direct = self.mask if self.reads_inputs else ()
            task = Task(problem, self.request, mask, self.count, self.objective, direct, pull_jumps)
            run, value, derivatives, trouble = MODES[self.request.mode](task)

            found, unclear = dict(zip(mask, derivatives, strict=True)), loops.zeros((), xp.bool)
            if pull_jumps:
                none = loops.zeros((self.count, *problem.timeline.jumps.shape), loops.real_dtype)
                via_jumps, unclear = pull_jumps(run.outputs[-1, :], found.get(JUMPS, none))
                for i, bar in via_jumps.items():
                    found[PARAMS + i] = add(found[PARAMS + i], bar)
            worst = (
                loops.zeros((2,), loops.real_dtype) if trouble is None else xp.max(trouble, axis=0)
            )
            diagnosis = xp.concat([worst, xp.astype(unclear, loops.real_dtype)[None]])
            return *run[:3], value, diagnosis, *(found[i] for i in self.mask)

    def _pull_jumps(
        self, problem: Problem, y_final: Array, bars: Array
    ) -> tuple[dict[int, Array], Array]:
        wanted, jump_times = wanted_params(self.mask), self.jump_times
        if jump_times is None:
            return Switches(problem, wanted, y_final).pull(bars)
        positions = tuple(PARAMS + i for i in wanted)
        _, pullback = self.adapter.vjp(
            lambda *chosen: jump_times(*replaced(problem.inputs, positions, chosen)),
            *selected(problem.inputs, positions),
        )
        pulled = dict(zip(wanted, self.adapter.map_lanes(pullback, bars), strict=True))
        return pulled, problem.loops.zeros((), problem.loops.xp.bool)

    def refuse_derivative(self) -> NoReturn:
        raise NotImplementedError(
            "The results of sensitivities cannot be differentiated again. Differentiate solve, "
            "which has first and second derivatives, with the framework's own functions."
        )

    def record(self, operands: Arrays, mask: Mask) -> NoReturn:
        self.refuse_derivative()

    def working_bytes(self, operands: Arrays) -> int:
        return self.flow.working_bytes(operands) * (1 + self.count // 8)
