"""`Cost`, and its terms as functions of the flat outputs of a solve."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import accumulate, pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.trees import LEAF, Tree
from rkadjoint._plan.arguments.layout import to_array
from rkadjoint._plan.arguments.model import FlatModel, ResultForm
from rkadjoint._typing import Array, Arrays, Rhs


@dataclass(frozen=True)
class Cost:
    """The sum of the terms given, each a real scalar or an array of M objectives.

    A term may also return a dict or a tuple of those, and the other terms must then do the same.
    A tuple of arrays of one shape counts as those arrays stacked.

    Where there are no parameters, a term may leave `params` out of its signature.

    Attributes:
        terminal: `terminal(y0, y_final, params)`.
        running: `running(t, y, params)`, integrated over the span with the same Runge-Kutta steps
            and under the same error control as the state.
        observed: `observed(ts, ys, params)`, of the states at `t_eval`.
    """

    terminal: Callable[..., Any] | None = None
    running: Callable[..., Any] | None = None
    observed: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        terms = {field.name: getattr(self, field.name) for field in fields(self)}
        if all(term is None for term in terms.values()):
            raise ValueError("Cost has no term. Give terminal, running or observed, or omit cost.")
        for name, term in terms.items():
            if term is not None and not callable(term):
                raise TypeError(f"Cost: {name} is {term!r}. Give a function.")


class _Term(NamedTuple):
    """The value of one term of a cost, or of their sum."""

    tree: Tree
    arrays: Arrays

    def in_order_of(self, tree: Tree) -> Arrays:
        """The arrays in the order of the leaves of `tree`, whose dicts may have another order."""
        try:
            arrays = tree.flatten_up_to(self.tree.unflatten(self.arrays))
        except ValueError:
            arrays = None
        if arrays is None or any(isinstance(array, tuple | list | dict) for array in arrays):
            raise ValueError(
                "The terms of cost are not laid out alike. Return the same keys, or as many items, "
                "from each term and in every call."
            )
        return tuple(arrays)


def _as_term(adapter: Adapter, name: str, value: Any, like: Array) -> _Term:
    """What the term `name` returned. A tuple or a list of arrays of one shape is stacked."""
    if not isinstance(value, dict | tuple | list):
        array = to_array(adapter, name, value, like)
        if adapter.xp.isdtype(array.dtype, "complex floating"):
            raise TypeError(
                f"{name} returned complex numbers. Return real objectives, such as the real and "
                "imaginary parts stacked."
            )
        return _Term(LEAF, (array,))
    if not value:
        raise TypeError(f"{name} returned {value!r}. Return an array, or a dict of arrays.")
    items = value.values() if isinstance(value, dict) else value
    parts = [_as_term(adapter, name, item, like) for item in items]
    trees = tuple(part.tree for part in parts)
    arrays = tuple(array for part in parts for array in part.arrays)
    if isinstance(value, dict):
        return _Term(Tree(dict, tuple(value), trees), arrays)
    if set(trees) == {LEAF} and len({tuple(array.shape) for array in arrays}) == 1:
        return _Term(LEAF, (adapter.traced_xp.stack(list(arrays)),))
    return _Term(Tree(type(value), None, trees), arrays)


def _flattened(model: FlatModel, term: _Term) -> Array:
    """A term that is one array as it is, and any other as a vector. The model notes its form."""
    forms = model.result_forms
    assert forms is not None
    if not forms:
        forms.append(ResultForm(term.tree, tuple(tuple(array.shape) for array in term.arrays)))
    arrays = term.in_order_of(forms[0].tree)
    if term.tree == LEAF:
        return arrays[0]
    xp = model.layout.adapter.traced_xp
    return xp.concat([xp.reshape(array, (-1,)) for array in arrays])


def running_rate(model: FlatModel, running: Any) -> Rhs:
    """The running term as `rate(t, y, *arrays)`, of a flat state."""
    layout = model.layout
    call = model.of_params("running", running, "t", "y")

    def rate(t: Array, y: Array, *arrays: Array) -> Array:
        value = call((t, layout.unflatten(y)), arrays)
        return _flattened(model, _as_term(layout.adapter, "running", value, t))

    return rate


class CostForm(NamedTuple):
    """All about the sum of a cost's terms but the user's functions."""

    names: tuple[str, ...]
    """Which of `"terminal"` and `"observed"` it has."""
    running: ResultForm | None
    """The form of the running term, if there is one."""
    places: tuple[int, ...] | None
    """Where each output time went, if they were sorted for the solver."""


def objective(form: CostForm, model: FlatModel, *functions: Any) -> Callable[..., Array]:
    """The sum of the terms as `total(times, outputs, y0, *arrays)`.

    `outputs` has a row for each time but `t0`, or only the last if no term is observed. In it the
    running term's integral follows the state.
    """
    layout = model.layout
    adapter = layout.adapter
    places = form.places
    given = dict(zip(form.names, functions, strict=True))
    terminal = observed = None
    if "terminal" in given:
        terminal = model.of_params("terminal", given["terminal"], "y0", "y_final")
    if "observed" in given:
        observed = model.of_params("observed", given["observed"], "ts", "ys")

    def total(times: Array, outputs: Array, y0: Array, *arrays: Array) -> Array:
        terms = {}
        if terminal is not None:
            value = terminal((layout.unflatten(y0), layout.unflatten(outputs[-1, :])), arrays)
            terms["terminal"] = _as_term(adapter, "terminal", value, times)
        if observed is not None:
            ts = times[1:-1] if places is None else times[1 + np.array(places)]
            ys = outputs[:-1, :] if places is None else outputs[np.array(places)]
            value = observed((ts, layout.unflatten(ys)), arrays)
            terms["observed"] = _as_term(adapter, "observed", value, times)
        if form.running is not None:
            integrals = adapter.traced_xp.real(outputs[-1, layout.size :])
            terms["running"] = _running_term(adapter, form.running, integrals)
        return _flattened(model, _sum_of(terms))

    return total


def _running_term(adapter: Adapter, form: ResultForm, integrals: Array) -> _Term:
    """The vector of the running term's integrals, in the form of its rate."""
    edges = pairwise(accumulate(map(prod, form.shapes), initial=0))
    places = zip(edges, form.shapes, strict=True)
    reshape = adapter.traced_xp.reshape
    return _Term(form.tree, tuple(reshape(integrals[a:b], shape) for (a, b), shape in places))


def _sum_of(terms: dict[str, _Term]) -> _Term:
    """Add the terms leaf by leaf. A leaf of one number is added to each entry of a larger one."""
    tree = next(iter(terms.values())).tree
    sums = []
    for leaves in zip(*(term.in_order_of(tree) for term in terms.values()), strict=True):
        shapes = {name: tuple(leaf.shape) for name, leaf in zip(terms, leaves, strict=True)}
        if len({shape for shape in shapes.values() if prod(shape) != 1}) > 1:
            raise ValueError(
                f"The terms of cost have shapes {shapes}, which cannot be added. "
                "Return a scalar or the same M objectives from each."
            )
        sums.append(sum(leaves[1:], leaves[0]))
    return _Term(tree, tuple(sums))
