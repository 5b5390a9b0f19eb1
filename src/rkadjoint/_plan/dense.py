"""`sol.at`: the solution at any time.

A plain solve has stored the interpolant of each step, which is evaluated. Where a framework traces
the solve or the times, and in a batch, the solve is repeated with the times as its outputs. That
gives all the derivatives, each of which would take a pass over the steps anyway.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._plan.arguments.call import Operands
from rkadjoint._plan.arguments.numbers import Numbers, Precision, as_vector, read, values_of
from rkadjoint._plan.interpolant import StoredSteps
from rkadjoint._plan.plan import Outcome, Plan
from rkadjoint._problem.inputs import Inputs
from rkadjoint._problem.nonnegative import lower_bounds
from rkadjoint._problem.options import Settings
from rkadjoint._results import Report
from rkadjoint._typing import Array, Arrays, Namespace, NumpyArray

SAME_SOLVE = 1e-2
"""The share by which the final state may move, as landing on other times moves the steps."""

SAME_TOLERANCES = 100
"""The tolerances by which it may move beside that."""

_FIRST_STEP = Settings._fields.index("first_step")
_MAX_STEPS = Settings._fields.index("max_steps")
_FIRST_TOLERANCE = Settings._fields.index("rtol")


@dataclass(frozen=True, eq=False)
class DenseSource:
    """The plan of a solve and, if it stored its steps, the operands and the outcome of that run."""

    plan: Plan
    operands: Operands | None = None
    outcome: Outcome | None = None

    @staticmethod
    def of(plan: Plan, operands: Operands, outcome: Outcome) -> "DenseSource":
        if plan.stores_steps(operands):
            return DenseSource(plan, operands, outcome)
        return DenseSource(plan)

    @cached_property
    def steps(self) -> StoredSteps | None:
        """The stored steps, or None if there are none, or if they did not all fit."""
        if self.outcome is None:
            return None
        outline = self.plan.outline
        outcome = self.outcome
        report = values_of(outline.adapter, outcome.report)
        if report is None:
            return None
        counts = Report.of(report)
        (samples,) = (values_of(outline.adapter, x) for x in outcome.further)
        if not 0 < counts.accepted <= len(samples):
            return None
        last = values_of(outline.adapter, outline.layout.join(outcome.states.y_final))
        if np.iscomplexobj(last):
            parts = samples[: counts.accepted].reshape(counts.accepted, -1, 2, last.size)
            samples = parts[:, :, 0] + 1j * parts[:, :, 1]
        else:
            samples = samples[: counts.accepted].reshape(counts.accepted, -1, last.size)
        grid = values_of(outline.adapter, outcome.grid)[: counts.accepted + 1].astype(float)
        return StoredSteps(grid, samples, samples[-1, -1] if counts.status else last)


class Dense(NamedTuple):
    """The function `sol.at`. All but its first field are trees of arrays."""

    source: DenseSource
    operands: Operands
    y_final: Arrays

    def __call__(self, t: Any) -> Any:
        # A framework that maps over a solution makes new operands, which the steps may not suit.
        steps = self.source.steps if self.operands is self.source.operands else None
        if steps is not None and steps.has_interpolant and isinstance(t, float):
            state = steps.interpolate_one(t)
            if state is not None:
                return self._as_tree(state)
        if len(self.operands.settings.shape) > 1:
            raise ValueError(
                "sol.at was called on the stacked solutions of a vmap or a scan. Map over them "
                "too, as in jax.vmap(lambda sol: sol.at(t))(solutions), or solve with batch."
            )
        outline = self.source.plan.outline
        numbers = read(outline.adapter, "t", t)
        shape = tuple(t.shape) if hasattr(t, "shape") else (numbers.size,) * numbers.ndim
        span = values_of(outline.adapter, self.operands.times)
        if span is not None and numbers.known is not None:
            _require_within(numbers.known.astype(outline.real), span)
        if steps is not None and numbers.traced is None:
            states = self._stored(steps, numbers.known.astype(outline.real).astype(float))
            if states is not None:
                return self._as_tree(states.reshape(*shape, states.shape[-1]))
        return self._solved_again(numbers, shape)

    def _as_tree(self, states: NumpyArray) -> Any:
        """Lay out flat states, of shape `(..., size)`, as the user's."""
        plan = self.source.plan
        if plan.packing.nonnegative:
            states = np.maximum(states, lower_bounds(plan.packing.nonnegative, states.shape[-1]))
        layout = plan.outline.layout
        return layout.tree_of(layout.split(self._as_array(states)))

    def _as_array(self, states: NumpyArray) -> Array:
        layout = self.source.plan.outline.layout
        return layout.adapter.conversions.asarray(states, layout.dtype, self.y_final[0])

    # From the stored steps

    def _stored(self, steps: StoredSteps, t: NumpyArray) -> NumpyArray | None:
        """The states at the times `t`, in rows; or None if the solve must be repeated for them."""
        states = steps.states(t)
        inside = np.flatnonzero(steps.is_inside_a_step(t))
        if steps.has_interpolant or inside.size == 0:
            return states
        starts = steps.grid[steps.steps_of(t[inside])]
        stepped = self._one_step(starts, t[inside], states[inside])
        if stepped is None:
            return None
        states[inside] = stepped
        return states

    def _one_step(self, starts: NumpyArray, ends: NumpyArray, ys: NumpyArray) -> NumpyArray | None:
        """Step from each state in `ys` to its time in `ends`, as the members of a batch.

        Return None if the steps were given as a grid, or if an event got in the way.
        """
        plan = self.source.plan
        outline = plan.outline
        adapter = outline.adapter
        if plan.solve.options.stepping == "grid":
            return None
        # An action at the start of the step has been carried out already.
        ends = ends.astype(outline.real)
        starts = np.nextafter(starts.astype(outline.real), ends)
        settings = np.array(values_of(adapter, self.operands.settings))
        settings[_FIRST_STEP] = np.abs(ends - starts).max()
        times = adapter.conversions.asarray(np.stack([starts, ends], 1), None, self.y_final[0])
        operands = self.operands._replace(
            settings=settings, times=times, y0_leaves=outline.layout.split(self._as_array(ys))
        )
        shared = (False,) * len(operands.arrays)
        mapped = Inputs(settings=False, times=True, jumps=False, y0=True, params=shared).operands()
        batch = plan.for_output_times(0)
        batch = replace(batch, mapped=mapped, packing=batch.packing._replace(maps_y0=True))
        states = batch.run(operands).states
        if any(np.isfinite(values_of(adapter, fired.times)).any() for fired in states.events):
            return None
        return values_of(adapter, outline.layout.join(states.y_final, (len(ys),)))

    # By solving again

    def _solved_again(self, numbers: Numbers, shape: tuple[int, ...]) -> Any:
        """The states at times of this `shape`, as the outputs of the same solve."""
        plan = self.source.plan
        outline = plan.outline
        xp = outline.adapter.traced_xp
        wanted = as_vector(numbers, Precision(outline.adapter, outline.real, self.y_final[0]))
        wanted = self._owned(wanted)
        # Repeating the last time lets calls of about one length share a compiled program.
        count = 1 << max(numbers.size - 1, 0).bit_length()
        padded = wanted[np.minimum(np.arange(count), numbers.size - 1)]
        span = self._owned(self.operands.times)
        members = tuple(span.shape[:-1])
        start = span[..., :1]
        outputs = xp.reshape(padded, (*[1] * len(members), count)) + xp.zeros_like(start)
        times = xp.concat([start, outputs, span[..., -1:]], axis=len(members))

        again = plan.for_output_times(count).for_times(times)
        more_steps = again.solve.options.max_steps - plan.solve.options.max_steps
        settings = _with_more_steps(xp, self.operands.settings, more_steps)
        states = again.run(self.operands._replace(settings=settings, times=times)).states
        if plan.solve.options.stepping == "adaptive":
            self._require_same(states.y_final)
        assert states.ys is not None
        rows = (*[slice(None)] * len(members), slice(numbers.size))
        leaves = zip(states.ys, outline.layout.shapes, strict=True)
        return outline.layout.tree_of(
            [xp.reshape(leaf[rows], (*members, *shape, *own)) for leaf, own in leaves]
        )

    def _owned(self, array: Array) -> Array:
        """An array of the framework's, from one that may be NumPy's."""
        adapter = self.source.plan.outline.adapter
        if adapter.owns(array):
            return array
        return adapter.conversions.asarray(array, None, self.y_final[0])

    def _require_same(self, y_final: Arrays) -> None:
        """Raise if the repeated solve has ended elsewhere than the first, if that is known."""
        plan = self.source.plan
        adapter = plan.outline.adapter
        settings = values_of(adapter, self.operands.settings)
        new = [values_of(adapter, leaf) for leaf in y_final]
        old = [values_of(adapter, leaf) for leaf in self.y_final]
        if any(values is None for values in (settings, *new, *old)):
            return
        options = plan.solve.options
        tolerances = settings[_FIRST_TOLERANCE:][: options.rtol_size + options.atol_size]
        slack = SAME_TOLERANCES * np.max(tolerances)
        first = np.concatenate(old, axis=None)
        moved = np.abs(np.concatenate(new, axis=None) - first)
        if np.any(moved > (SAME_SOLVE + slack) * np.abs(first).max() + slack):
            raise ValueError(
                "f or its parameters have changed since the solve, which sol.at repeats. Call "
                "sol.at before changing them, or give the times as t_eval."
            )


def _with_more_steps(xp: Namespace, settings: Array, count: int) -> Array:
    """The settings, with so many more steps allowed."""
    join = np.concatenate if isinstance(settings, np.ndarray) else xp.concat
    end = _MAX_STEPS + 1
    return join([settings[:_MAX_STEPS], settings[_MAX_STEPS:end] + count, settings[end:]])


def _require_within(t: NumpyArray, times: NumpyArray) -> None:
    """Raise unless there are times `t`, and they lie in the span of every member."""
    low = np.minimum(times[..., 0], times[..., -1]).max()
    high = np.maximum(times[..., 0], times[..., -1]).min()
    if not t.size or not np.all((t >= low) & (t <= high)):
        raise ValueError(f"sol.at was given {t}. Give one or more times from {low} to {high}.")
