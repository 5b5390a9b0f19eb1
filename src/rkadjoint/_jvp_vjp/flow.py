"""The map from the inputs of a solve to its outputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

from rkadjoint._checkpoints.disk import Disk
from rkadjoint._checkpoints.keeper import compiled_slots
from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.operation import ArrayType, Operation, Tape
from rkadjoint._forward_pass.integrate import integrate
from rkadjoint._jvp_vjp.recording import Recording
from rkadjoint._jvp_vjp.tangent import Lifted
from rkadjoint._problem import PARAMS, TIMES, Y0, Ode, Options, Problem
from rkadjoint._reverse_sweep.witness import require_same_outputs
from rkadjoint._typing import Arrays, Mask


@dataclass(frozen=True, eq=False)
class Flow(Operation):
    """Its results are the outputs, the report and the grid of a `Run`."""

    adapter: Adapter
    ode: Ode
    options: Options

    differentiable_results = 1

    def problem(self, inputs: Arrays, again: bool = False) -> Problem:
        ode = (
            replace(self.ode, first_rhs=self.ode.rhs) if again and self.ode.first_rhs else self.ode
        )
        return Problem(self.adapter, ode, self.options, inputs)

    def require_differentiable(self) -> None:
        if self.ode.fault:
            raise ValueError(self.ode.fault)

    def run(self, operands: Arrays, tape: Any = None) -> Arrays:
        with self.adapter.registration.running():
            return integrate(self.problem(operands))[:3]

    def record(self, operands: Arrays, mask: Mask) -> tuple[Arrays, Tape]:
        self.require_differentiable()
        with self.adapter.registration.running():
            problem = self.problem(operands)
            run = Recording(problem, mask, 1).run
        return run[:3], Tape({mask: run}, None if problem.loops.compiled else run.outputs)

    def pull(self, operands: Arrays, mask: Mask, bars: Arrays, tape: Tape | None) -> Arrays:
        self.require_differentiable()
        run = tape.runs.pop(mask, None) if tape else None
        with self.adapter.registration.running():
            problem, lanes = self.problem(operands, again=True), bars[0].shape[0]
            with Recording(problem, mask, 1 if run else lanes, run) as recording:
                if tape and tape.outputs is not None and not run:
                    require_same_outputs(problem, recording.run.outputs, tape.outputs)
                input_bars = recording.pull(bars[0])
        if tape and run and recording.reusable and not isinstance(self.options.checkpoints, Disk):
            tape.runs[mask] = run
        return input_bars

    def push(self, operands: Arrays, mask: Mask, tangents: Arrays, tape: Any) -> Arrays:
        with self.adapter.registration.running():
            return (self._lifted(mask, (*operands, *tangents)).run()[0],)

    def push_of_push(self, mask: Mask, operands: Arrays, outer: Mask, tangents: Arrays) -> Arrays:
        with self.adapter.registration.running():
            return (self._lifted(mask, operands).push(outer, tangents),)

    def pull_of_push(self, mask: Mask, operands: Arrays, outer: Mask, bars: Arrays) -> Arrays:
        with self.adapter.registration.running():
            return self._lifted(mask, operands).pull(outer, bars[0])

    def _lifted(self, mask: Mask, operands: Arrays) -> Lifted:
        self.require_differentiable()
        return Lifted(self.problem(operands[: -len(mask)]), mask, operands[-len(mask) :])

    def result_types(self, operands: Sequence[Any]) -> list[ArrayType]:
        times, y0 = operands[TIMES], operands[Y0]
        return [
            ArrayType((times.shape[0] - 1, *y0.shape), y0.dtype),
            ArrayType((4,), self.adapter.xp.int32),
            ArrayType((self.options.max_steps + 1,), times.dtype),
        ]

    def working_bytes(self, operands: Arrays) -> int:
        size = operands[Y0].shape[0]
        states = size * (compiled_slots(self.options, 8 * size) + 2 * operands[TIMES].shape[0])
        params = sum(prod(param.shape) for param in operands[PARAMS:])
        return 8 * (self.options.max_steps + states + 2 * params)
