"""A plan: all that is worked out for a call, apart from its numbers."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from rkadjoint._contract.engine import Engine
from rkadjoint._contract.ensemble import Ensemble
from rkadjoint._contract.operation import Operation, PulledGradient
from rkadjoint._contract.registration import Captured
from rkadjoint._derivatives.modes.differentiate import Differentiate
from rkadjoint._derivatives.operation import SolveOperation
from rkadjoint._plan.arguments.call import Operands, Outline
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.arguments.options import LEAST_FORCED_STEPS, rounded_up
from rkadjoint._plan.capture import Captures, lasting_part
from rkadjoint._plan.equation import Equation
from rkadjoint._plan.interpolant import SamplingSolve
from rkadjoint._plan.output_order import OutputOrder, is_in_order
from rkadjoint._plan.packing import OutputStates, Packing
from rkadjoint._problem.controllers import is_frozen
from rkadjoint._problem.inputs import Inputs
from rkadjoint._trust.audit import GradientAudit
from rkadjoint._trust.refinement import Refined
from rkadjoint._trust.screening import Screened
from rkadjoint._typing import Array, Arrays, NumpyArray

LEAST_TO_SORT = 4
"""The fewest times that can be out of order: `t0`, `t1` and two outputs."""

IMPURE = (
    "estimate_error and error_control='global' repeat the solve, but f is random or keeps "
    "statistics, so the repeat would be of another problem. Omit the option, or make f pure."
)


class Outcome(NamedTuple):
    """The arrays that a run of a plan gives."""

    states: OutputStates
    report: Array
    grid: Array
    further: Any
    """What the plan's `Extension` made of its own results, or else the results after the grid."""


class Extension(Protocol):
    """An operation that runs in place of the plain solve, and gives further results."""

    @property
    def operation(self) -> Differentiate: ...

    @property
    def key(self) -> Hashable:
        """Equal for extensions that compute the same, given equal solves and operands."""

    @property
    def values(self) -> Hashable:
        """The layout that `lay_out` gives the values, which may differ where the `key` is equal."""

    @property
    def reads_order(self) -> bool:
        """Whether the operation itself depends on the order in which the output times came."""

    def restore_order(self, laid_out: Any, order: OutputOrder) -> Any:
        """Put what `lay_out` gave in the order in which the output times came."""

    def lay_out(self, *results: Array) -> Any:
        """Arrange the results that follow the outputs, the report and the grid."""


@dataclass(frozen=True, eq=False)
class Plan:
    """The operation of a call on one engine, and the way from its operands to its outcome.

    It holds none of the call's arrays, so a result can keep it.
    """

    outline: Outline
    engine: Engine
    fallback_reason: str | None
    captured: tuple[Captured, ...]
    equation_key: Hashable
    """Equal for equal ODEs and costs. With None, no compiled code is kept."""
    packing: Packing
    mapped: tuple[bool, ...]
    """Whether each operand has an axis of members. Empty without a batch."""
    solve: SolveOperation
    extension: Extension | None = None
    sorts: bool = False
    """Whether the output times are sorted for the solver."""
    present: NumpyArray | None = None
    """If the members have different numbers of output times: False where a row is only padded."""

    @staticmethod
    def of(captures: Captures, equation: Equation, extension: Extension | None = None) -> "Plan":
        """The plan of a call, once all of its functions have been captured."""
        call = captures.call
        mapped = call.mapped(len(captures.closed_over))
        packing = Packing(
            call.layout,
            equation.size,
            equation.controlled,
            tuple(equation.rows),
            call.outline.has_t_eval,
            maps_y0=bool(mapped) and Inputs.of(mapped).y0,
            nonnegative=call.outline.options.nonnegative,
        )
        captures_key = captures.key
        return Plan(
            call.outline,
            captures.engine,
            captures.fallback_reason,
            tuple(map(lasting_part, captures.all)),
            None if captures_key is None else (captures_key, equation.shape),
            packing,
            mapped,
            equation.flow,
            extension,
            present=None if call.batch is None else call.batch.present_outputs,
        )

    def for_times(self, times: Array) -> "Plan":
        """This plan, with the sorting that a call's `Inputs.times` may need."""
        if times.shape[-1] < LEAST_TO_SORT and self.present is None:
            return self
        known = values_of(self.outline.adapter, times)
        if known is None:
            sorts = self.extension is None or not self.extension.reads_order
        else:
            sorts = self.present is not None or not is_in_order(known)
        return replace(self, sorts=True) if sorts else self

    @property
    def follows_t_eval(self) -> bool:
        """Whether it holds only for the order, or the lengths, of this call's output times."""
        reads_order = self.extension is not None and self.extension.reads_order
        return self.present is not None or (self.sorts and reads_order)

    def for_output_times(self, count: int) -> "Plan":
        """The plan of the plain solve, with `count` more output times."""
        options = self.solve.options
        max_steps = options.max_steps + rounded_up(count, LEAST_FORCED_STEPS)
        options = replace(options, max_steps=max_steps, step_room=max(options.step_room, max_steps))
        return replace(
            self,
            outline=self.outline._replace(dense_output=False),
            packing=self.packing._replace(has_t_eval=True),
            solve=replace(self.solve, options=options),
            extension=None,
            sorts=False,
            present=None,
        )

    @cached_property
    def operation_key(self) -> Hashable:
        """Equal for operations that can share compiled code, or None if there is no telling."""
        options = self.solve.options
        if self.equation_key is None or not is_frozen(options.controller):
            return None
        extension_key = None if self.extension is None else self.extension.key
        return self.equation_key, options, options.controller, extension_key

    @cached_property
    def tallies(self) -> Arrays:
        """The last operands, whose shapes give the numbers of known times and the grid's length.

        They are constants of the function that a backend compiles, so no call has to pass them.
        """
        events = self.solve.ode.events
        options = self.solve.options
        shapes: list[tuple[int, ...]] = []
        if events.are_tallied:
            shapes += [(count,) for count in events.known_counts]
        if options.is_grid_tallied:
            shapes.append((0, options.grid_size))
        return tuple(np.zeros(shape, np.int32) for shape in shapes)

    @cached_property
    def runnable(self) -> Operation:
        """The operation, over all the members, in the form that takes the backend's arrays."""
        options = self.solve.options
        repeats = options.estimates_error or options.error_control == "global"
        if repeats and self.solve.ode.first_rhs is not None:
            raise ValueError(IMPURE)
        operation: SolveOperation | Screened
        if self.extension is None:
            operation = replace(self.solve, auditor=GradientAudit(options, self.solve.ode))
        else:
            operation = Screened(self.extension.operation)
        whole = Refined(operation) if options.error_control == "global" else operation
        runnable = self.engine.runnable(whole, self.captured, self.operation_key)
        mapped = self.mapped + (False,) * len(self.tallies)
        return Ensemble(runnable, mapped) if self.mapped else runnable

    @cached_property
    def _function(self) -> Callable[..., Outcome]:
        """The whole run as one function of the operands, which a backend may compile."""
        compile = self.solve.options.compile
        tallies = self.tallies
        key = None
        if self.operation_key is not None:
            values = None if self.extension is None else self.extension.values
            counts = tuple(tally.shape for tally in tallies)
            key = self.operation_key, self.packing, self.mapped, values, counts
        # A bound method would close a cycle, which keeps the user's model alive until it is found.
        function = partial(_run, self.runnable, self.packing, self.extension, compile, tallies)
        adapter = self.outline.adapter
        program = adapter.registration.program(function, key, compile)
        auditor = self.runnable.auditor
        if auditor is None:
            return program
        return adapter.registration.audited(
            program, lambda **fields: auditor(adapter, PulledGradient(**fields))
        )

    def stores_steps(self, operands: Operands) -> bool:
        """Whether a run keeps its steps for `sol.at`, as one plain solve does unless traced."""
        if not self.outline.dense_output or self.mapped or self.extension is not None:
            return False
        if self.solve.options.error_control == "global":
            return False
        arrays = (operands.times, operands.jumps, *operands.y0_leaves, *operands.arrays)
        return not any(map(self.outline.adapter.conversions.is_traced, arrays))

    @cached_property
    def _sampling(self) -> "Plan":
        """The plan that gives the samples of the steps as its further result."""
        outline = self.outline._replace(dense_output=False)
        return replace(self, outline=outline, solve=SamplingSolve.of(self.solve))

    def run(self, operands: Operands) -> Outcome:
        """Run the operation, as a function that the framework can differentiate."""
        if self.outline.dense_output and self.stores_steps(operands):
            return self._sampling.run(operands)
        if not self.sorts:
            return self._function(*operands)
        order = OutputOrder.of(self.outline.adapter, operands.times, self.present)
        outcome = self._function(*operands._replace(times=order.sorted_times(operands.times)))
        states = outcome.states
        assert states.ys is not None
        states = states._replace(
            ts=order.restore(states.ts), ys=tuple(map(order.restore, states.ys))
        )
        if self.extension is None:
            return outcome._replace(states=states)
        further = self.extension.restore_order(outcome.further, order)
        return outcome._replace(states=states, further=further)


def _run(
    runnable: Operation,
    packing: Packing,
    extension: Extension | None,
    compile: bool,
    tallies: Arrays,
    settings: Array,
    times: Array,
    jumps: Array,
    y0_leaves: Arrays,
    arrays: Arrays,
) -> Outcome:
    inputs = Inputs(settings, times, jumps, packing.initial_state(y0_leaves), (*arrays, *tallies))
    adapter = packing.layout.adapter
    outputs, report, grid, *further = adapter.registration.apply(
        runnable, inputs.operands(), compile
    )
    laid_out = further if extension is None else extension.lay_out(*further)
    return Outcome(packing.states(outputs, times), report, grid, laid_out)
