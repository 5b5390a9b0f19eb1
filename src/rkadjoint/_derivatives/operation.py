"""The map from the inputs of a solve to its outputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.operation import ArrayType, Auditor, Operation, Tape
from rkadjoint._derivatives.adjoint import Adjoint, horizon_of, members_wait
from rkadjoint._derivatives.tangent import Lifted
from rkadjoint._forward.integrate import integrate
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.inputs import Inputs, Wrt
from rkadjoint._problem.options import Options, Settings
from rkadjoint._results import Report
from rkadjoint._reverse.checkpoints.disk import Disk
from rkadjoint._reverse.checkpoints.store import compiled_room
from rkadjoint._reverse.recall import require_same_outputs
from rkadjoint._typing import Arrays, Mask

NUMBER_BYTES = 8
"""The bytes of a number in an estimate of memory, which takes double precision."""

SPAN_ENDS = 2
"""The entries that the times of a solve, or a grid, have at the least."""

ROWS_PER_FIRING = 6
"""Roughly how many states the log of the events keeps for each firing."""


def results_of(run: Run) -> Arrays:
    """The part of a run that a solve gives its caller."""
    return run.outputs, run.report, run.grid


@dataclass(frozen=True, eq=False)
class SolveOperation(Operation):
    """A solve, from the operands of `Inputs` to the outputs, report and grid of a `Run`."""

    adapter: Adapter
    ode: Ode
    options: Options
    auditor: Auditor | None = None

    differentiable_results = 1

    def ivp(self, operands: Arrays, wrt: Wrt | None = None, first: bool = False) -> Ivp:
        """The problem with these operands. Only the `first` pass of a call may leave a trace."""
        if wrt is not None and self.ode.fault:
            raise ValueError(self.ode.fault)
        inputs = Inputs.of(operands)
        options = self._options_for(inputs)
        return Ivp(self.adapter, self._ode_for(inputs), options, inputs, wrt, first)

    def _ode_for(self, inputs: Inputs) -> Ode:
        """The ODE, with as many known times as the inputs have."""
        events = self.ode.events
        if not events.are_tallied:
            return self.ode
        counts = [inputs.params[k].shape[0] for k in self._tallies_among(inputs.params)]
        return replace(self.ode, events=events.with_known_counts(counts))

    def _tallies_among(self, arrays: Sequence[Any]) -> range:
        """The positions of the known times' tallies, in all the operands or in the parameters."""
        stop = len(arrays) - 1 if self.options.is_grid_tallied else len(arrays)
        return range(stop - len(self.ode.events.known_counts), stop)

    def _options_for(self, inputs: Inputs) -> Options:
        """The options, with as long a grid as the inputs ask for."""
        if not self.options.is_grid_tallied:
            return self.options
        return replace(self.options, max_steps=inputs.params[-1].shape[-1] - 1)

    def run(self, operands: Arrays, tape: Tape | None = None) -> Arrays:
        with self.adapter.registration.running():
            return results_of(integrate(self.ivp(operands, first=True)))

    def record(self, operands: Arrays, mask: Mask) -> tuple[Arrays, Tape]:
        with self.adapter.registration.running():
            ivp = self.ivp(operands, Wrt.of(mask), first=True)
            run = Adjoint(ivp, 1).run
        return results_of(run), Tape({mask: run}, None if ivp.loops.compiled else run.outputs)

    def run_for(self, operands: Arrays, mask: Mask) -> Arrays:
        with self.adapter.registration.running():
            return results_of(integrate(self.ivp(operands, Wrt.of(mask), first=True)))

    def pull(self, operands: Arrays, mask: Mask, bars: Arrays, tape: Tape | None) -> Arrays:
        (output_bars,) = bars
        kept_run = None if tape is None else tape.runs.pop(mask, None)
        # A kept run was made for one lane. Without one, the forward pass is repeated.
        lanes = output_bars.shape[0] if kept_run is None else 1
        with self.adapter.registration.running():
            ivp = self.ivp(operands, Wrt.of(mask))
            if kept_run is None and members_wait(ivp):
                ivp.end_after(horizon_of(ivp, output_bars))
            with Adjoint(ivp, lanes, kept_run) as adjoint:
                if kept_run is None and tape is not None and tape.outputs is not None:
                    require_same_outputs(ivp, adjoint.run.outputs, tape.outputs)
                input_bars = adjoint.pull(output_bars)
        # A scratch file is gone by now.
        is_in_memory = not isinstance(self.options.checkpoints, Disk)
        if tape is not None and kept_run is not None and is_in_memory and adjoint.reusable:
            tape.runs[mask] = kept_run
        return input_bars

    def push(self, operands: Arrays, mask: Mask, tangents: Arrays, tape: Tape | None) -> Arrays:
        with self.adapter.registration.running():
            output_dots, _ = self._lifted(mask, (*operands, *tangents)).run()
        return (output_dots,)

    def push_of_push(self, mask: Mask, operands: Arrays, outer: Mask, tangents: Arrays) -> Arrays:
        with self.adapter.registration.running():
            return (self._lifted(mask, operands).push(Wrt.of(outer), tangents),)

    def pull_of_push(self, mask: Mask, operands: Arrays, outer: Mask, bars: Arrays) -> Arrays:
        with self.adapter.registration.running():
            return self._lifted(mask, operands).pull(Wrt.of(outer), bars[0])

    def _lifted(self, mask: Mask, operands: Arrays) -> Lifted:
        """The tangent problem, whose operands end with a tangent for each position in `mask`."""
        wrt = Wrt.of(mask)
        tangents = operands[-len(mask) :]
        return Lifted(self.ivp(operands[: -len(mask)], wrt), wrt, tangents)

    def _rows(self, inputs: Inputs) -> int:
        """How many rows the outputs have."""
        return self._ode_for(inputs).events.rows + inputs.times.shape[0] - 1

    def result_types(self, operands: Sequence[Any]) -> list[ArrayType]:
        inputs = Inputs.of(tuple(operands))
        return [
            ArrayType((self._rows(inputs), *inputs.y0.shape), inputs.y0.dtype),
            ArrayType((len(Report._fields),), self.adapter.xp.int32),
            ArrayType((self._options_for(inputs).grid_size,), inputs.times.dtype),
        ]

    def shortest_lengths(self, operands: Sequence[Any]) -> dict[int, int]:
        """Any number of output times, jumps or doses from one up, and of grid points from two."""
        position = Inputs._fields.index
        lengths = {position("times"): SPAN_ENDS + 1}
        if self.options.stepping == "grid":
            before_grid = Settings._fields.index("rtol") + self.options.rtol_size
            lengths[position("settings")] = before_grid + self.options.atol_size + SPAN_ENDS
        if self.options.is_grid_tallied:
            lengths[len(operands) - 1] = SPAN_ENDS
        return lengths | self.shortest_known_times(operands)

    def shortest_known_times(self, operands: Sequence[Any]) -> dict[int, int]:
        """The part of `shortest_lengths` for the known times and their tallies."""
        if not self.ode.events.are_tallied:
            return {}
        tallies = self._tallies_among(operands)
        return {Inputs._fields.index("jumps"): len(tallies), **dict.fromkeys(tallies, 1)}

    def working_bytes(self, operands: Arrays) -> int:
        inputs = Inputs.of(operands)
        size = self.ode.size
        checkpoints = compiled_room(self.options, NUMBER_BYTES * size)
        # The outputs and the parameters each come with their cotangents.
        states = checkpoints + 2 * self._rows(inputs) + ROWS_PER_FIRING * self.ode.events.rows
        params = 2 * sum(prod(param.shape) for param in inputs.params)
        return NUMBER_BYTES * (self.options.step_room + size * states + params)
