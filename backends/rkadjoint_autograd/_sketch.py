"""Finding where a NumPy model may jump, from one call on arrays that note what is done to them.

These arrays have their values, so the model can hand them to anything, compiled code included.
"""

import builtins
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from autograd.tracer import getval
from numpy.lib.mixins import NDArrayOperatorsMixin

from rkadjoint.backend import CaptureRequest, Discontinuity
from rkadjoint_native import Recorded, Sandbox, Sketch

_NUMPY_NAMES = {
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "invert": "logical_not",
    "fabs": "absolute",
    "copy": "positive",
}
"""The functions that the sketch knows by the name of another."""

_FILLS = frozenset({"empty_like", "ones_like", "zeros_like"})
"""The functions whose result depends on the shape of their argument alone."""


def discontinuities_in(
    subject: CaptureRequest, record: Callable[[], Recorded]
) -> tuple[Discontinuity, ...]:
    """Where the requested function of a time and a state may jump. It may `record` that."""
    sketcher = _NumpySketcher()
    # What the model writes stays in the sandbox, and what it closes over is not differentiated.
    sandbox = Sandbox(getval, vars(builtins))

    def enter(value: Any) -> Any:
        entered = sandbox.enter(value)
        is_the_function = any(value is function for function in subject.functions)
        return sketcher.sketching(entered) if is_the_function else entered

    try:
        with np.errstate(all="ignore"):
            subject.build(None, enter)(*(np.array(getval(x)) for x in subject.arguments))
    except Exception as error:
        sketcher.sketch.abandon(error)
    finally:
        sandbox.close()
    return sketcher.sketch.discontinuities(record)


class _NumpySketcher:
    """Makes calls to NumPy for the arrays of one sketch, and writes each on that sketch."""

    def __init__(self) -> None:
        self.sketch = Sketch()
        self._constants: dict[int, tuple[Any, int]] = {}
        """Each plain array, which is held so that its id stays its own, with its index."""

    def sketching(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The user's function of a time, a state and parameters, sketched as it runs."""
        sketch = self.sketch

        def part_of_state() -> int:
            return sketch.apply("part", [sketch.state, sketch.unknown()])

        def sketched(t: Any, y: Any, *params: Any) -> Any:
            time = self._followed(t, lambda: sketch.time)
            state = self._followed(y, part_of_state)
            result = sketch.call(function, time, state, *self._followed(params, sketch.unknown))
            parts: list[Sketched] = []
            values = _bare(result, parts)
            for part in parts:
                sketch.use(part.index)
            return values

        return sketched

    def _followed(self, tree: Any, new_index: Callable[[], int]) -> Any:
        """A tree with each of its real numbers and arrays as a `Sketched`."""
        if isinstance(tree, float | np.ndarray | np.floating) and not _is_whole(tree):
            return Sketched(self, tree, new_index())
        return _mapped(lambda item: self._followed(item, new_index), tree)

    def call(self, name: str, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        """Call a function on the values of its arguments, and follow the arrays that it gives."""
        followed: list[Sketched] = []
        result = function(*_bare(arguments, followed), **_bare(options, followed))
        if function is np.interp and len(arguments) >= 3 and type(arguments[0]) is Sketched:
            self.sketch.interpolate(arguments[0].index, *_bare(arguments[1:3], []))
        if name in _FILLS:
            return Sketched(self, result, self.sketch.constant(result))
        if name == "astype" and not _is_whole(result):
            return Sketched(self, result, followed[0].index)

        name = _NUMPY_NAMES.get(name, name)
        if not options and all(map(_is_numeric, arguments)):
            operands = [self._index_of(x) for x in arguments]
            detail = None
        else:
            operands = [x.index for x in followed]
            detail = _mapped_leaves(_description, (arguments, options))
        has_real_operand = not all(_is_whole(x.value) for x in followed)

        def follow(value: Any, detail: object) -> Any:
            if not isinstance(value, np.ndarray | np.generic | float):
                return value
            is_discrete = has_real_operand and _is_whole(value)
            return Sketched(self, value, self.sketch.apply(name, operands, detail, is_discrete))

        if type(result) in (tuple, list):
            return type(result)(follow(x, (detail, k)) for k, x in enumerate(result))
        if result is None or "out" in options:
            # It has written somewhere, which is not followed.
            self.sketch.lose(self.sketch.apply(name, operands, detail))
        return follow(result, detail)

    def _index_of(self, value: Any) -> int:
        if type(value) is Sketched:
            return value.index
        if id(value) not in self._constants:
            self._constants[id(value)] = value, self.sketch.constant(value)
        return self._constants[id(value)][1]


class Sketched(NDArrayOperatorsMixin):
    """A number or an array of NumPy's, with its `index` in a sketch."""

    def __init__(self, sketcher: _NumpySketcher, value: Any, index: int) -> None:
        self._sketcher = sketcher
        self.value = value if isinstance(value, np.ndarray) else np.asarray(value)[()]
        self.index = index

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # type: ignore[override]
        """The type of its value, which `isinstance` believes."""
        return type(self.value)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        (target,) = options.get("out", [None])
        if type(target) is not Sketched:
            return self._sketcher.call(name, getattr(ufunc, method), inputs, options)
        del options["out"]
        result = self._sketcher.call(name, getattr(ufunc, method), inputs, options)
        if not isinstance(target.value, np.ndarray) or not target.value.ndim:
            return result
        target.value[...] = result.value
        target._overwrite(result.index)
        return target

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return self._sketcher.call(function.__name__, function, arguments, options)

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return np

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("item", "tolist"):
            return getattr(self._taken(), name)
        if not callable(getattr(self.value, name)):
            return self._sketcher.call(name, operator.attrgetter(name), (self,), {})

        def method(value: Any, *arguments: Any, **options: Any) -> Any:
            return getattr(value, name)(*arguments, **options)

        return lambda *rest, **options: self._sketcher.call(name, method, (self, *rest), options)

    def __getitem__(self, key: Any) -> Any:
        return self._sketcher.call("getitem", operator.getitem, (self, key), {})

    def __setitem__(self, key: Any, item: Any) -> None:
        def assigned(array: Any, key: Any, item: Any) -> Any:
            array[key] = item
            return array

        self._overwrite(self._sketcher.call("setitem", assigned, (self, key, item), {}).index)

    def _overwrite(self, index: int) -> None:
        """Become another array of the sketch. Its views change unseen, so it counts as used."""
        self.index = index
        self._sketcher.sketch.use(index)

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def _taken(self) -> Any:
        """Hand over the value to code that is not followed."""
        sketch = self._sketcher.sketch
        if _is_whole(self.value):
            sketch.test(self.index)
        else:
            sketch.lose(self.index)
        return self.value

    def _rounded(self) -> Any:
        """Hand over the value to code that makes a whole number of it."""
        sketch = self._sketcher.sketch
        sketch.use(sketch.apply("step", [self.index]))
        return self.value

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self._taken(), dtype)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.value.__reduce_ex__(protocol)

    def __bool__(self) -> bool:
        return bool(self._taken())

    def __float__(self) -> float:
        return float(self._taken())

    def __complex__(self) -> complex:
        return complex(self._taken())

    def __int__(self) -> int:
        return int(self._rounded())

    def __index__(self) -> int:
        whole = operator.index(self.value)
        self._rounded()
        return whole

    def __round__(self, digits: int | None = None) -> Any:
        return round(float(self._rounded()), digits)

    def __format__(self, specification: str) -> str:
        return format(self.value, specification)


def _is_whole(value: Any) -> bool:
    """Whether a number or an array holds integers or truth values."""
    return np.asarray(value).dtype.kind not in "fc"


def _is_numeric(value: Any) -> bool:
    return isinstance(value, int | float | np.ndarray | np.generic)


def _description(argument: Any) -> object:
    """What tells one call from another, beside the arrays that are followed."""
    if type(argument) is Sketched:
        return None
    return argument.tobytes() if isinstance(argument, np.ndarray) else argument


def _mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    """A tuple, a list or a dict with a function applied to each item. Anything else stays."""
    kind = type(tree)
    if kind is dict:
        return {key: function(item) for key, item in tree.items()}
    if issubclass(kind, tuple) and hasattr(tree, "_make"):
        return tree._make(map(function, tree))
    return kind(map(function, tree)) if kind in (tuple, list) else tree


def _mapped_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """Nested tuples, lists and dicts with a function applied to all else in them."""
    if issubclass(type(tree), tuple | list | dict):
        return _mapped(lambda item: _mapped_leaves(function, item), tree)
    return function(tree)


def _bare(tree: Any, found: list[Sketched]) -> Any:
    """A tree with the value of each `Sketched` in its place. Those are added to `found`."""

    def value_of(leaf: Any) -> Any:
        if type(leaf) is not Sketched:
            return leaf
        found.append(leaf)
        return leaf.value

    return _mapped_leaves(value_of, tree)
