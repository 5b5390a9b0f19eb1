"""`sol.at`: the same solve again with other output times, and so with all its derivatives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._plan.arguments.call import Operands
from rkadjoint._plan.arguments.numbers import Precision, as_vector, read, values_of
from rkadjoint._plan.plan import Plan
from rkadjoint._typing import Arrays

SAME_SOLVE = 1e-2
"""Relatively: how far the final state may move, as landing on other times moves the steps."""


@dataclass(frozen=True, eq=False)
class Resolver:
    plan: Plan
    precision: Precision


class Dense(NamedTuple):
    """All but its first field are trees of arrays."""

    resolver: Resolver
    operands: Operands
    y_final: Arrays

    def __call__(self, t: Any) -> Any:
        plan, like = self.resolver.plan, self.y_final[0]
        adapter, layout = plan.outline.adapter, plan.outline.layout
        xp, asarray = adapter.traced_xp, adapter.conversions.asarray
        settings, times = self.operands.settings, self.operands.times
        if len(settings.shape) > 1:
            raise ValueError(
                "sol.at was called on the stacked solutions of a vmap or a scan. Map over them "
                "too, as in jax.vmap(lambda sol: sol.at(t))(solutions), or solve with batch."
            )
        numbers, shape = read(adapter, "t", t), tuple(t.shape) if hasattr(t, "shape") else None
        shape = (numbers.size,) * numbers.ndim if shape is None else shape
        wanted = as_vector(numbers, self.resolver.precision._replace(like=like))
        span, count = values_of(adapter, times), numbers.size
        wanted, times = (x if adapter.owns(x) else asarray(x, None, like) for x in (wanted, times))
        start, end, members = times[..., :1], times[..., -1:], tuple(times.shape[:-1])
        if span is not None and numbers.known is not None:
            _require_within(values_of(adapter, wanted), span)
            order = np.argsort(numbers.known * (1 if np.all(span[..., -1] >= span[..., 0]) else -1))
            back = np.argsort(order)
        else:
            order = xp.argsort(wanted * xp.reshape(end - start, (-1,))[0])
            back = xp.argsort(order)

        # Repeating the last time lets calls of about one length share a compiled program.
        padded = wanted[order][
            np.minimum(np.arange(1 << max(count - 1, 0).bit_length()), count - 1)
        ]
        times = xp.concat(
            [start, xp.reshape(padded, (*[1] * len(members), -1)) + 0 * start, end],
            axis=len(start.shape) - 1,
        )
        operands = self.operands._replace(times=times)
        states = plan.for_output_times(padded.shape[0]).run(operands).states
        if plan.solve.options.stepping == "adaptive":
            self._require_same(states.y_final)
        rows = *[slice(None)] * len(members), back
        parts = zip(states.ys or (), layout.shapes, strict=True)
        return layout.tree_of(
            [xp.reshape(leaf[rows], (*members, *shape, *own)) for leaf, own in parts]
        )

    def _require_same(self, y_final: Arrays) -> None:
        adapter, settings = self.resolver.plan.outline.adapter, self.operands.settings
        values = [values_of(adapter, x) for x in (settings, *y_final, *self.y_final)]
        if all(x is not None for x in values):
            settings, *leaves = values
            new, old = (
                np.concatenate(x, axis=None)
                for x in (leaves[: len(y_final)], leaves[len(y_final) :])
            )
            options = self.resolver.plan.solve.options
            tolerance = np.max(settings[3 : 3 + options.rtol_size + options.atol_size])
            if np.any(
                np.abs(new - old)
                > (SAME_SOLVE + 100 * tolerance) * np.abs(old).max() + 100 * tolerance
            ):
                raise ValueError(
                    "f or its parameters have changed since the solve, which sol.at repeats. Call "
                    "sol.at before changing them, or give the times as t_eval."
                )


def _require_within(t: Any, times: Any) -> None:
    low, high = (
        np.minimum(times[..., 0], times[..., -1]).max(),
        np.maximum(times[..., 0], times[..., -1]).min(),
    )
    if not t.size or not np.all((t >= low) & (t <= high)):
        raise ValueError(f"sol.at was given {t}. Give one or more times from {low} to {high}.")
