"""The user's functions, as pure functions of flat arrays."""

from collections.abc import Callable
from functools import partial
from inspect import CO_VARARGS, signature
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.registry import NEUTRAL
from rkadjoint._contract.trees import LEAF, Tree
from rkadjoint._jit import Jitted
from rkadjoint._plan.arguments import records
from rkadjoint._plan.arguments.layout import FlatLayout, to_array
from rkadjoint._plan.arguments.numbers import Precision, is_framework_array
from rkadjoint._typing import Array, Arrays, Rhs


class Template(NamedTuple):
    """A tree with its arrays taken out. What is left, such as strings and ints, is static."""

    tree: Any
    leaves: tuple[Any, ...]
    """The static leaves, with None in place of each array."""
    holes: tuple[int, ...]
    """The positions of the arrays among the leaves."""

    def fill(self, arrays: Arrays) -> Any:
        """The tree with these arrays in its holes."""
        if len(self.holes) == len(self.leaves):
            return self.tree.unflatten(arrays)
        leaves = list(self.leaves)
        for hole, array in zip(self.holes, arrays, strict=True):
            leaves[hole] = array
        return self.tree.unflatten(leaves)

    def of_derivatives(self, arrays: Arrays) -> Any:
        """The tree with derivatives in its holes, and None for what is static."""
        if self.tree is LEAF and self.holes:
            return arrays[0]
        leaves: list[Array | None] = [None] * len(self.leaves)
        for hole, array in zip(self.holes, arrays, strict=True):
            leaves[hole] = array
        return records.unflatten_unchecked(self.tree, leaves)


class ResultForm(NamedTuple):
    """The nesting and the shapes of what a function returns, before that is flattened."""

    tree: Tree
    shapes: tuple[tuple[int, ...], ...]


def take_arrays(
    precision: Precision,
    leaves: list[Any],
    tree: Any,
    numbers_too: bool,
    complex_too: bool = True,
) -> tuple[Template, Arrays]:
    """Split a flattened tree into its template and its arrays.

    The framework's arrays stay as they are. With `numbers_too`, NumPy's arrays and floats are
    converted, to the precision of the solve. Without it, only a framework that computes on NumPy's
    arrays takes them. Without `complex_too`, NumPy's and Python's complex numbers are static.
    """
    adapter = precision.adapter
    arrays = {}
    for position, leaf in enumerate(leaves):
        if not complex_too and isinstance(leaf, NEUTRAL) and np.iscomplexobj(leaf):
            continue
        if is_framework_array(adapter, leaf):
            arrays[position] = leaf
        elif isinstance(leaf, np.ndarray) and adapter.owns(leaf):
            # The caller may refill it before the reverse pass.
            arrays[position] = leaf.copy(order="K")
        elif numbers_too and isinstance(leaf, np.ndarray | np.inexact | float | complex):
            array = _as_parameter(precision, np.asarray(leaf))
            if array is not None:
                arrays[position] = array
    static = tuple(None if position in arrays else leaf for position, leaf in enumerate(leaves))
    return Template(tree, static, tuple(arrays)), tuple(arrays.values())


def _as_parameter(precision: Precision, values: np.ndarray[Any, Any]) -> Array | None:
    """NumPy's numbers as an operand, or None for an array of something else."""
    conversions = precision.adapter.conversions
    kind = values.dtype.kind
    if kind in "iub":
        return conversions.as_operand(values, None, precision.like)
    if kind not in "fc":
        return None
    dtype = precision.real if kind == "f" else np.promote_types(precision.real, np.complex64)
    return conversions.as_operand(values, conversions.dtype(dtype), precision.like)


def _accepts(function: Any, count: int) -> bool | None:
    """Whether `function` can be called with `count` arguments, or None if it has no signature."""
    if type(function) is Jitted:
        return _accepts(function.__wrapped__, count)
    if type(function) is MethodType:
        return _accepts(function.__func__, count + 1)
    if type(function) is partial and not function.keywords:
        return _accepts(function.func, count + len(function.args))
    if type(function) is FunctionType and not vars(function):
        # `signature` would take longer than a small solve.
        code = function.__code__
        if not code.co_kwonlyargcount:
            optional = 0 if function.__defaults__ is None else len(function.__defaults__)
            most = count if code.co_flags & CO_VARARGS else code.co_argcount
            return code.co_argcount - optional <= count <= most
    try:
        accepted = signature(function)
    except (TypeError, ValueError):
        return None
    try:
        accepted.bind(*[None] * count)
    except TypeError:
        return False
    return True


def _ends_with(function: Any, names: tuple[str, ...]) -> bool:
    """Whether the last parameters of `function` have these names."""
    try:
        return tuple(signature(function).parameters)[-len(names) :] == names
    except (TypeError, ValueError):
        return False


def _unchanged(value: Any) -> Any:
    return value


class FlatModel(NamedTuple):
    """What it takes to call the user's functions on a flat state and a tuple of arrays.

    The arrays are those of `params`, then those of `f` if that is a tree itself.
    """

    layout: FlatLayout
    f: Template
    params: Template
    spread: int | None
    """How many arguments `params` makes: 0 if there are none, or as many as `args` holds. None
    stands for the usual one."""
    enter: Callable[[Any], Any] = _unchanged
    """What to call in place of a function of the user's."""
    result_forms: list[ResultForm] | None = None
    """Where a function that may return any tree notes the form of its first result."""

    def entered(
        self, adapter: Adapter | None = None, enter: Callable[[Any], Any] | None = None
    ) -> "FlatModel":
        """The model for a recorder, which has its own arrays and copies of the user's objects."""
        if adapter is None and enter is None:
            return self
        layout = self.layout if adapter is None else self.layout._replace(adapter=adapter)
        enter = _unchanged if enter is None else enter
        tree, leaves, holes = self.params
        params = Template(tree, tuple(map(enter, leaves)), holes)
        return FlatModel(layout, self.f, params, self.spread, enter, self.result_forms)

    def trailing(
        self, name: str, function: Any, leading: tuple[str, ...], *last: str
    ) -> Callable[[Arrays], Any]:
        """Find how the user's `function` takes the parameters.

        The result maps the arrays to the arguments that go between its `leading` and its `last`
        ones. Those two hold names, for the message if no way fits.
        """
        if not callable(function):
            raise TypeError(
                f"{name} is {function!r}. Give a function {name}({', '.join(leading)}, params)."
            )
        fill = self.params.fill
        count = len(self.params.holes)
        spread = self.spread
        others = len(leading) + len(last)
        if spread is not None and _accepts(function, others + spread) is not False:
            return lambda arrays: fill(arrays[:count]) if spread else ()

        # Otherwise a function that forgot its `last` would be given that in place of a parameter.
        may_shorten = not last or _ends_with(function, last)
        may_take_a_tuple = not spread or (name != "f" and may_shorten)
        if may_take_a_tuple and _accepts(function, others + 1) is not False:
            return lambda arrays: (fill(arrays[:count]),)
        if name in ("condition", "action") and may_shorten and _accepts(function, others):
            return lambda arrays: ()

        passed = ("params",) if spread is None else tuple(f"args[{k}]" for k in range(spread))
        raise TypeError(
            f"{name} takes {signature(function)}, but it is called as "
            f"{name}({', '.join(leading + passed + last)}). Pass all parameters in one params, "
            "such as a tuple, or one by one in args."
        )

    def of_params(self, name: str, function: Any, *leading: str) -> Callable[..., Any]:
        """The user's `function`, on a tuple of its `leading` arguments and one of the arrays."""
        trailing = self.trailing(name, function, leading)
        entered = self.enter(function)
        return lambda first, arrays: entered(*first, *trailing(arrays))

    def rhs(self, *f_leaves: Any) -> Rhs:
        """The `f` with these static leaves as `rhs(t, y, *arrays)`, on flat states."""
        layout = self.layout
        count = len(self.params.holes)
        template = Template(self.f.tree, f_leaves, self.f.holes)
        # Its arrays have no say in how it is called.
        f = template.tree.unflatten(f_leaves)
        trailing = self.trailing("f", f, ("t", "y"))
        fixed_f = None if self.f.holes else self.enter(f)

        owns = layout.adapter.owns
        reshape = layout.adapter.traced_xp.reshape
        shape = layout.shapes[0]
        is_array = layout.tree is None and not layout.is_narrow and not layout.pairs
        is_vector = is_array and len(shape) == 1

        def rhs(t: Array, y: Array, *arrays: Array) -> Array:
            function = self.enter(template.fill(arrays[count:])) if fixed_f is None else fixed_f
            # A state that is one array skips the general code, since this runs at every stage.
            if is_vector:
                state = y
            elif is_array:
                state = reshape(y, shape)
            else:
                state = layout.unflatten(y)
            slope = function(t, state, *trailing(arrays))
            if is_array and owns(slope) and slope.shape == shape and slope.dtype == layout.dtype:
                return slope if is_vector else reshape(slope, (-1,))
            return layout.flatten_like(slope, y)

        return rhs

    def known_times(self, times: Any, name: str) -> Callable[..., Array]:
        """The user's function from `params` to times, as a vector `known_times(t, y, *arrays)`."""
        adapter = self.layout.adapter
        call = self.of_params(name, times)

        def known_times(t: Array, y: Array, *arrays: Array) -> Array:
            return adapter.traced_xp.reshape(to_array(adapter, name, call((), arrays), t), (-1,))

        return known_times
