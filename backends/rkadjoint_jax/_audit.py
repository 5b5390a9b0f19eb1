"""The way in which the core gets to see a gradient that JAX pulls through a compiled solve.

Outside `jit`, the reverse pass works on known arrays, but a solve is one compiled program in it.
So a *tap* goes before that program and one after it: an identity that hands its cotangents to
Python. Under `jit` and `vmap` nothing is known, and nothing is tapped.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rkadjoint.backend import Array, Arrays
from rkadjoint_jax._internals import concrete_value, or_else

Listener = Callable[[Arrays], None]

tap_p = Primitive("rkadjoint_tap")
tap_p.multiple_results = True


def _identity(*arrays: Any, listener: Listener) -> Sequence[Any]:
    return arrays


def _jvp(primals: Arrays, tangents: Arrays, *, listener: Listener) -> tuple[Arrays, list[Any]]:
    """The JVP rule, which taps the tangents that are not known to be zero."""
    moved = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def of_moved(bars: Arrays) -> None:
        given = dict(zip(moved, bars, strict=True))
        listener(tuple(map(given.get, range(len(tangents)))))

    tapped = dict(
        zip(moved, tap_p.bind(*(tangents[k] for k in moved), listener=of_moved), strict=True)
    )
    return primals, [tapped.get(k, tangent) for k, tangent in enumerate(tangents)]


def _transpose(bars: Sequence[Any], *_: Any, listener: Listener) -> Sequence[Any]:
    """The transpose rule, which tells the listener of cotangents that are known."""
    if not any(isinstance(bar, Tracer) for bar in bars):
        listener(tuple(None if type(bar) is ad.Zero else bar for bar in bars))
    return bars


def _batch(arrays: Arrays, axes: Sequence[Any], *, listener: Listener) -> tuple[Arrays, Any]:
    return arrays, axes


tap_p.def_impl(_identity)
tap_p.def_abstract_eval(_identity)
with or_else("gradients through solve are not checked"):
    mlir.register_lowering(tap_p, lambda context, *arrays, listener: arrays)
    ad.primitive_jvps[tap_p] = _jvp
    ad.primitive_transposes[tap_p] = _transpose
    batching.primitive_batchers[tap_p] = _batch


class _Traced:
    """The leaves of a tree that are being differentiated, with their values if all are known."""

    def __init__(self, tree: Any) -> None:
        self._tree: Any
        self._leaves, self._tree = jax.tree.flatten(tree)
        self._places = [k for k, leaf in enumerate(self._leaves) if _is_differentiated(leaf)]
        self.values: Arrays = tuple(concrete_value(self._leaves[k]) for k in self._places)

    @property
    def is_known(self) -> bool:
        return bool(self.values) and all(value is not None for value in self.values)

    def picked(self, tree: Any) -> Arrays:
        """The leaves at the same places in another such tree."""
        leaves = jax.tree.leaves(tree)
        return tuple(leaves[k] for k in self._places)

    def with_leaves(self, new: Sequence[Array]) -> Any:
        """The tree, with others in the place of those leaves."""
        changes = dict(zip(self._places, new, strict=True))
        return self._tree.unflatten([changes.get(k, x) for k, x in enumerate(self._leaves)])

    def tapped(self, listener: Listener) -> Any:
        """The tree, with a tap on those leaves."""
        traced = [self._leaves[k] for k in self._places]
        return self.with_leaves(tap_p.bind(*traced, listener=listener))

    def filled(self, bars: Arrays) -> Arrays:
        """The cotangents of those leaves, with zeros in the place of None."""
        pairs = zip(bars, self.values, strict=True)
        return tuple(jnp.zeros_like(value) if bar is None else bar for bar, value in pairs)


def _is_differentiated(leaf: Any) -> bool:
    return isinstance(leaf, Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def audited(function: Callable[..., Any], audit: Callable[..., None]) -> Callable[..., Any]:
    """The function of a solve, whose gradients go to `audit` wherever their values are known."""

    def run(settings: Array, *arguments: Any) -> Any:
        inputs = _Traced(arguments)
        if not inputs.is_known or isinstance(settings, Tracer):
            return function(settings, *arguments)
        output_bars: list[Arrays] = []

        def again(bars: Arrays, settings: Array) -> Arrays:
            def of_inputs(*values: Array) -> Arrays:
                return outputs.picked(function(settings, *inputs.with_leaves(values)).states)

            return jax.vjp(of_inputs, *inputs.values)[1](bars)

        def after_the_solve(cotangents: Arrays) -> None:
            if output_bars:
                bars = outputs.filled(output_bars.pop())
                audit(
                    settings=settings,
                    report=outcome.report,
                    inputs=inputs.values,
                    outputs=outputs.values,
                    bars=bars,
                    cotangents=inputs.filled(cotangents),
                    again=lambda settings: again(bars, settings),
                )

        outcome = function(settings, *inputs.tapped(after_the_solve))
        outputs = _Traced(outcome.states)
        if not outputs.is_known:
            return outcome
        return outcome._replace(states=outputs.tapped(output_bars.append))

    return run
