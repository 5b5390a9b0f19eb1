"""The shortest way from a call's leaves to machine code, for NumPy's arrays and Python's numbers.

No framework has to know of such a run. So each leaf is written straight into its place in the
operation's argument block.
"""

from typing import Any

import numpy as np

from rkadjoint._contract.operation import ArgumentBlock
from rkadjoint._plan.arguments.call import Operands
from rkadjoint._plan.plan import Outcome, Plan
from rkadjoint._plan.sources import Sources
from rkadjoint._problem.inputs import Inputs


def can_run_directly(plan: Plan, sources: Sources) -> bool:
    """Whether the plan is one plain run on arrays that are all NumPy's.

    A result with dense output keeps its operands, and so needs some of its own.
    """
    outline = plan.outline
    is_on_numpy = outline.adapter.xp is np and sources.like is None
    return is_on_numpy and not (
        outline.layout.pairs or plan.mapped or plan.sorts or outline.dense_output
    )


class DirectRun:
    """An argument block, and the place of each leaf in it. It serves one thread at a time."""

    __slots__ = ("_block", "_extension", "_operands", "_packing", "_targets")

    def __init__(self, plan: Plan, sources: Sources, block: ArgumentBlock) -> None:
        self._block = block
        self._packing = plan.packing
        self._extension = plan.extension
        inputs = Inputs.of(block.operands)
        layout = plan.outline.layout
        places = zip(layout.slices(), layout.shapes, strict=True)
        y0_leaves = tuple(inputs.y0[place].reshape(shape) for place, shape in places)
        params = inputs.params[: len(inputs.params) - len(plan.tallies)]
        self._operands = Operands(inputs.settings, inputs.times, inputs.jumps, y0_leaves, params)
        arrays = inputs.times, *y0_leaves, *params
        data = sources.times, *sources.y0_leaves, *sources.params
        self._targets = [
            (array[piece.part], piece.leaf)
            for array, source in zip(arrays, data, strict=False)
            for piece in source.pieces
        ]

    @staticmethod
    def of(plan: Plan, sources: Sources, operands: Operands) -> "DirectRun | None":
        """A direct run that starts from these operands, or None if the operation has none."""
        settings, times, jumps, y0_leaves, arrays = operands
        y0 = plan.packing.initial_state(y0_leaves)
        inputs = Inputs(settings, times, jumps, y0, (*arrays, *plan.tallies))
        block = plan.runnable.argument_block(inputs.operands())
        return None if block is None else DirectRun(plan, sources, block)

    def __call__(self, leaves: list[Any]) -> tuple[Operands, Outcome]:
        """Run on these leaves. Of the operands, only the times outlast the next run."""
        for target, position in self._targets:
            target[...] = leaves[position]
        outputs, report, grid, *further = self._block.run()
        settings, times, jumps, y0_leaves, arrays = self._operands
        times = times.copy()
        laid_out = None if self._extension is None else self._extension.lay_out(*further)
        outcome = Outcome(self._packing.states(outputs, times), report, grid, laid_out)
        return Operands(settings, times, jumps, y0_leaves, arrays), outcome
