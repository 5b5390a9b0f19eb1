"""`sensitivities` of a native solve, for a cost that only the framework can run.

The native engine solves, the framework pulls the objectives back to the outputs, and the native
engine sweeps from there. So a cost that is large, or has no recording, loses no switch of `f`.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from rkadjoint._contract.engine import Engine
from rkadjoint._contract.operation import Operation, Pull, Tape, add
from rkadjoint._contract.registration import Captured
from rkadjoint._derivatives.modes.differentiate import Differentiate
from rkadjoint._derivatives.modes.responses import responses_of
from rkadjoint._plan.objectives import on_device
from rkadjoint._plan.plan import Plan
from rkadjoint._problem.inputs import Inputs, Wrt
from rkadjoint._typing import Array, Arrays

_DIAGNOSIS_SIZE = 3


class EngineWithFrameworkCost(Engine):
    """A `native` engine, for a call whose derivatives are a `DifferentiateByParts`."""

    def __init__(self, native: Engine) -> None:
        super().__init__(native.adapter)
        self.name = native.name
        self._native = native

    def runnable(
        self, operation: Operation, captured: Sequence[Captured], key: Hashable
    ) -> Operation:
        if operation.adapter is self.adapter:
            return self._native.runnable(operation, captured, key)
        return operation


@dataclass(frozen=True, eq=False)
class DifferentiateByParts(Differentiate):
    """The operation of `sensitivities` on the framework's arrays, around a solve in machine code.

    Its objective and its time functions are the framework's. Its `solve` is never run.
    """

    native_solve: Operation

    @classmethod
    def of(cls, whole: Differentiate, plain: Plan) -> Self:
        """The operation that gives what `whole` would, from the plan of the plain native solve."""
        key = None if plain.operation_key is None else (cls, plain.operation_key)
        native_solve = plain.engine.runnable(plain.solve, plain.captured, key)
        on_framework = replace(whole.solve, adapter=plain.outline.adapter)
        return cls(**{**vars(whole), "solve": on_framework, "native_solve": native_solve})

    def run(self, operands: Arrays, tape: Tape | None = None) -> Arrays:
        adapter = self.adapter
        outputs, report, grid = self._apply(self.native_solve, operands)

        inputs = Inputs.of(operands)
        inputs = inputs._replace(times=on_device(adapter, inputs.times, outputs))
        with adapter.registration.running():
            objectives = partial(self._objectives, inputs)
            value, pullback = adapter.vjp(objectives, outputs, *self.wrt.pick(inputs))
            seeds = adapter.conversions.asarray(np.eye(self.count), value.dtype, value)
            output_bars, *direct_bars = adapter.map_lanes(pullback, seeds)
        if output_bars is None:
            output_bars = adapter.xp.stack([adapter.xp.zeros_like(outputs)] * self.count)

        wrt = self.wrt._replace(jumps=bool(self.time_functions and self.wrt.params))
        sweep = Pull(self.native_solve, wrt.mask())
        found = wrt.named(self._apply(sweep, (*operands, output_bars)))
        totals = tuple(map(add, self.wrt.pick(found), direct_bars))
        if wrt.jumps:
            for place, times in self.time_functions:
                via_times = self._pull_times(times, inputs, found.jumps[:, place])
                totals = tuple(map(add, totals, via_times))
        diagnosis = adapter.conversions.asarray(np.zeros(_DIAGNOSIS_SIZE), value.dtype, value)
        with adapter.registration.running():
            ivp = self.solve.ivp(operands)
            responses = responses_of(ivp, self.wrt, self.wrt.named(totals), self.count)
        return outputs, report, grid, value, diagnosis, responses, *totals

    def _apply(self, operation: Operation, operands: Arrays) -> Arrays:
        registration = operation.adapter.registration
        return registration.apply(operation, operands, self.solve.options.compile)

    def _objectives(self, inputs: Inputs, outputs: Array, *picked: Array) -> Array:
        states = outputs[self.solve.ode.events.rows :, :]
        return self.objective(states, self.wrt.put(inputs, picked))

    def _pull_times(self, times: Callable[[Inputs], Array], inputs: Inputs, bars: Array) -> Arrays:
        """Pull cotangents of known times, of shape `(M, times)`, back to the inputs in `wrt`."""
        by_params = Wrt(params=self.wrt.params)
        with self.adapter.registration.running():
            _, pullback = self.adapter.vjp(
                lambda *params: times(by_params.put(inputs, params)), *by_params.pick(inputs)
            )
            return self.wrt.pick(by_params.named(self.adapter.map_lanes(pullback, bars)))
