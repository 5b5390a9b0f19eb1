"""The user's functions, as pure functions of flat arrays."""

from collections.abc import Callable
from inspect import CO_VARARGS, signature
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.registry import NEUTRAL
from rkadjoint._jit import Jitted
from rkadjoint._plan.arguments.numbers import Precision
from rkadjoint._plan.arguments.state import FlatLayout, to_array
from rkadjoint._typing import Array, Arrays, Rhs


class Template(NamedTuple):
    """A tree with its arrays taken out. What is left, such as strings and ints, is static."""

    tree: Any
    leaves: tuple[Any, ...]
    holes: tuple[int, ...]

    def of_derivatives(self, arrays: Arrays) -> Any:
        """With None for what is static."""
        given = dict(zip(self.holes, arrays, strict=True))
        leaves = map(given.get, range(len(self.leaves)))
        return getattr(self.tree, "of_derivatives", self.tree.unflatten)(leaves)

    def fill(self, arrays: Arrays) -> Any:
        if len(self.holes) == len(self.leaves):
            return self.tree.unflatten(arrays)
        leaves = list(self.leaves)
        for hole, array in zip(self.holes, arrays, strict=True):
            leaves[hole] = array
        return self.tree.unflatten(leaves)


def take_arrays(
    precision: Precision, leaves: list[Any], tree: Any, numbers_too: bool
) -> tuple[Template, Arrays]:
    """Arrays of the framework stay as they are. Others are converted to the state's precision."""
    adapter, arrays = precision.adapter, {}
    for position, leaf in enumerate(leaves):
        if adapter.owns(leaf) and not isinstance(leaf, float | complex | np.generic):
            arrays[position] = leaf
        elif numbers_too and isinstance(leaf, NEUTRAL) and not isinstance(leaf, int | np.integer):
            values = np.asarray(leaf)
            if values.dtype.kind in "fc":
                dtype = np.promote_types(
                    precision.real, np.complex64 if values.dtype.kind == "c" else np.float32
                )
                arrays[position] = adapter.conversions.as_operand(
                    values, adapter.conversions.dtype(dtype), precision.like
                )
            elif values.dtype.kind in "iub" and isinstance(leaf, np.ndarray):
                arrays[position] = adapter.conversions.as_operand(values, None, precision.like)
    static = tuple(None if i in arrays else leaf for i, leaf in enumerate(leaves))
    return Template(tree, static, tuple(arrays)), tuple(arrays.values())


def _accepts(function: Any, count: int) -> bool | None:
    """Whether it can be called with `count` arguments, or None if it has no signature."""
    if type(function) is Jitted:
        return _accepts(function.__wrapped__, count)
    if type(function) is MethodType:
        return _accepts(function.__func__, count + 1)
    if type(function) is FunctionType and not (
        vars(function) or function.__code__.co_kwonlyargcount
    ):
        # `signature` would take longer than a small solve.
        code, optional = function.__code__, len(function.__defaults__ or ())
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
    try:
        return tuple(signature(function).parameters)[-len(names) :] == names
    except (TypeError, ValueError):
        return False


def _unchanged(value: Any) -> Any:
    return value


class FlatModel(NamedTuple):
    """Its arrays are those of `params`, then those of `f` if that is a tree itself."""

    layout: FlatLayout
    f: Template
    params: Template
    spread: int | None
    """How many arguments `params` makes: 0 if there are none, or as many as `args` holds. None
    for the usual one."""
    enter: Callable[[Any], Any] = _unchanged
    """What to call in place of a function of the user's."""

    def entered(self, adapter: Adapter | None = None, enter: Any = None) -> "FlatModel":
        """For a recorder, which has arrays of its own, and copies of the user's objects."""
        if adapter is None and enter is None:
            return self
        adapter, enter = adapter or self.layout.adapter, enter or _unchanged
        tree, leaves, holes = self.params
        params = Template(tree, tuple(map(enter, leaves)), holes)
        return FlatModel(self.layout._replace(adapter=adapter), self.f, params, self.spread, enter)

    def trailing(
        self, name: str, function: Any, leading: tuple[str, ...], *last: str
    ) -> Callable[[Arrays], Any]:
        """From the arrays, the arguments of `function` between its `leading` and its `last`."""
        if not callable(function):
            raise TypeError(
                f"{name} is {function!r}. Give a function {name}({', '.join(leading)}, params)."
            )
        fill, count, spread = self.params.fill, len(self.params.holes), self.spread
        others = len(leading) + len(last)
        if spread is not None and _accepts(function, others + spread) is not False:
            return lambda arrays: fill(arrays[:count]) or ()
        # Otherwise a function that forgot its `last` would be given that in place of a parameter.
        may_shorten = not last or _ends_with(function, last)
        takes_a_tuple = not spread or (name != "f" and may_shorten)
        if takes_a_tuple and _accepts(function, others + 1) is not False:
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
        """`function`, called with a tuple of its `leading` arguments and one of the arrays."""
        trailing, entered = self.trailing(name, function, leading), self.enter(function)
        return lambda first, arrays: entered(*first, *trailing(arrays))

    def rhs(self, sample_arrays: Arrays) -> Rhs:
        layout, template, count, enter = self.layout, self.f, len(self.params.holes), self.enter
        f = template.fill(sample_arrays[count:])
        trailing = self.trailing("f", f, ("t", "y"))
        plain_f = None if template.holes else enter(f)
        shape, dtype, owns = layout.shapes[0], layout.dtype, layout.adapter.owns
        is_array, reshape = (
            layout.tree is None and not layout.is_narrow,
            layout.adapter.traced_xp.reshape,
        )
        is_vector = is_array and len(shape) == 1

        def rhs(t: Array, y: Array, *arrays: Array) -> Array:
            function = enter(template.fill(arrays[count:])) if plain_f is None else plain_f
            state = y if is_vector else reshape(y, shape) if is_array else layout.unflatten(y)
            slope = function(t, state, *trailing(arrays))
            if is_array and owns(slope) and slope.shape == shape and slope.dtype == dtype:
                return slope if is_vector else reshape(slope, (-1,))
            return layout.flatten_like(slope, y)

        return rhs

    def known_times(self, name: str, times: Any) -> Callable[..., Array]:
        adapter, call = self.layout.adapter, self.of_params(name, times)

        def known_times(t: Array, y: Array, *arrays: Array) -> Array:
            return adapter.traced_xp.reshape(to_array(adapter, name, call((), arrays), t), (-1,))

        return known_times
