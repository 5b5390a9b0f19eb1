"""The map from the inputs of a solve to its outputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.operation import ArrayType, Operation, Tape
from rkadjoint._derivatives.adjoint import Adjoint
from rkadjoint._derivatives.tangent import Lifted
from rkadjoint._forward.integrate import integrate
from rkadjoint._forward.ivp import Ivp
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.inputs import Inputs, Wrt
from rkadjoint._problem.options import Options
from rkadjoint._results import Report
from rkadjoint._reverse.checkpoints.disk import Disk
from rkadjoint._reverse.checkpoints.store import compiled_room
from rkadjoint._reverse.recall import require_same_outputs
from rkadjoint._typing import Arrays, Mask


@dataclass(frozen=True, eq=False)
class SolveOperation(Operation):
    """From the operands of `Inputs` to the outputs, report and grid of a `Run`."""

    adapter: Adapter
    ode: Ode
    options: Options

    differentiable_results = 1

    def ivp(self, operands: Arrays, wrt: Wrt | None = None, first: bool = False) -> Ivp:
        if wrt and self.ode.fault:
            raise ValueError(self.ode.fault)
        return Ivp(self.adapter, self.ode, self.options, Inputs.of(operands), wrt, first)

    def run(self, operands: Arrays, tape: Any = None) -> Arrays:
        with self.adapter.registration.running():
            return integrate(self.ivp(operands, first=True))[:3]

    def record(self, operands: Arrays, mask: Mask) -> tuple[Arrays, Tape]:
        with self.adapter.registration.running():
            ivp = self.ivp(operands, Wrt.of(mask), first=True)
            run = Adjoint(ivp, 1).run
        return run[:3], Tape({mask: run}, None if ivp.loops.compiled else run.outputs)

    def run_for(self, operands: Arrays, mask: Mask) -> Arrays:
        with self.adapter.registration.running():
            return integrate(self.ivp(operands, Wrt.of(mask), first=True))[:3]

    def pull(self, operands: Arrays, mask: Mask, bars: Arrays, tape: Tape | None) -> Arrays:
        run = tape.runs.pop(mask, None) if tape else None
        with self.adapter.registration.running():
            ivp = self.ivp(operands, Wrt.of(mask))
            with Adjoint(ivp, 1 if run else bars[0].shape[0], run) as adjoint:
                if tape and tape.outputs is not None and not run:
                    require_same_outputs(ivp, adjoint.run.outputs, tape.outputs)
                input_bars = adjoint.pull(bars[0])
        if tape and run and adjoint.reusable and not isinstance(self.options.checkpoints, Disk):
            tape.runs[mask] = run
        return input_bars

    def push(self, operands: Arrays, mask: Mask, tangents: Arrays, tape: Any) -> Arrays:
        with self.adapter.registration.running():
            return (self._lifted(mask, (*operands, *tangents)).run()[0],)

    def push_of_push(self, mask: Mask, operands: Arrays, outer: Mask, tangents: Arrays) -> Arrays:
        with self.adapter.registration.running():
            return (self._lifted(mask, operands).push(Wrt.of(outer), tangents),)

    def pull_of_push(self, mask: Mask, operands: Arrays, outer: Mask, bars: Arrays) -> Arrays:
        with self.adapter.registration.running():
            return self._lifted(mask, operands).pull(Wrt.of(outer), bars[0])

    def _lifted(self, mask: Mask, operands: Arrays) -> Lifted:
        wrt = Wrt.of(mask)
        return Lifted(self.ivp(operands[: -len(mask)], wrt), wrt, operands[-len(mask) :])

    def _rows(self, inputs: Inputs) -> int:
        return self.ode.events.rows + inputs.times.shape[0] - 1

    def result_types(self, operands: Sequence[Any]) -> list[ArrayType]:
        inputs = Inputs.of(tuple(operands))
        return [
            ArrayType((self._rows(inputs), *inputs.y0.shape), inputs.y0.dtype),
            ArrayType((len(Report._fields),), self.adapter.xp.int32),
            ArrayType((self.options.max_steps + 1,), inputs.times.dtype),
        ]

    def working_bytes(self, operands: Arrays) -> int:
        inputs, size = Inputs.of(operands), self.ode.size
        rows = (
            compiled_room(self.options, 8 * size)
            + 2 * self._rows(inputs)
            + 6 * self.ode.events.rows
        )
        params = sum(prod(param.shape) for param in inputs.params)
        return 8 * (self.options.max_steps + size * rows + 2 * params)
