"""Finding where a model may jump, from the calls that it makes to PyTorch in its first run.

That run is one that the engine makes in any case, so the model is not called again for this.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rkadjoint.backend import Discontinuity
from rkadjoint_native import Sketch
from rkadjoint_torch._interception import Interceptor

_NUMPY_NAMES = {
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "truediv": "divide",
    "true_divide": "divide",
    "neg": "negative",
    "abs": "absolute",
    "pow": "power",
    "atan2": "arctan2",
    "sgn": "sign",
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
    "and": "logical_and",
    "or": "logical_or",
    "invert": "logical_not",
    "detach": "stop_gradient",
    **dict.fromkeys(("frac", "mod", "floordiv", "threshold", "hardshrink"), "step"),
}
"""The functions that NumPy calls otherwise, by their names without underscores."""

_OPERATORS = ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "and", "or")
_REFLECTED = {f"r{name}": name for name in _OPERATORS}
_AUGMENTED = {f"i{name}": name for name in _OPERATORS}

_COPIES = frozenset(
    {"as_tensor", "clone", "contiguous", "cpu", "cuda", "double", "float", "to", "type", "type_as"}
)
"""The functions that give the numbers of their first argument, if the result is not of integers."""

_FILLS = {
    **dict.fromkeys(("zeros", "zeros_like", "new_zeros"), 0.0),
    **dict.fromkeys(("ones", "ones_like", "new_ones"), 1.0),
}
_FILLS_WITH_LAST = frozenset({"as_tensor", "full", "full_like", "new_full", "new_tensor", "tensor"})
"""The functions that fill a new tensor with their last argument, if that is a number."""

_VIEWS = frozenset(
    {"__get__", "__getitem__", "chunk", "detach", "diagonal", "expand", "flatten", "movedim"}
    | {"narrow", "permute", "ravel", "reshape", "select", "split", "squeeze", "swapaxes", "t"}
    | {"transpose", "unbind", "unflatten", "unfold", "unsqueeze", "view", "view_as"}
)
"""The functions whose results may share memory with their first argument."""

_READS = frozenset({"__array__", "__bool__", "__float__", "item", "numpy", "tolist"})
_ROUNDS = frozenset({"__index__", "__int__"})


class SketchedOnce:
    """A function of a time, a state and further tensors, whose first call is sketched."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self._function = function
        self._sketch: Sketch | None = None

    def __call__(self, *arguments: Tensor) -> Tensor:
        if self._sketch is not None:
            return self._function(*arguments)
        sketch = self._sketch = Sketch()
        sketcher = _TensorSketcher(sketch, *arguments[:2])
        with sketcher:
            result = sketch.call(self._function, *arguments)
        sketch.use(sketcher.index_of(result))
        return result

    def discontinuities(self) -> tuple[Discontinuity, ...]:
        """Where the function may jump, as far as its first call showed."""
        return () if self._sketch is None else self._sketch.discontinuities()


class _TensorSketcher(Interceptor):
    """Writes each call to PyTorch on a sketch."""

    def __init__(self, sketch: Sketch, t: Tensor, y: Tensor) -> None:
        super().__init__()
        self._sketch = sketch
        self._met = {id(t): (t, sketch.time), id(y): (y, sketch.state)}
        """Each tensor, which is held so that its id stays its own, with its index in the sketch."""
        self._shared: set[int] = set()
        """The ids of the tensors that are views, or have some."""

    def index_of(self, tensor: Tensor) -> int:
        """The index of a tensor in the sketch. One that is new there comes from outside."""
        if id(tensor) not in self._met:
            self._met[id(tensor)] = tensor, self._sketch.unknown()
        return self._met[id(tensor)][1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = kwargs if kwargs is not None else {}
        result = func(*args, **options)
        name = getattr(func, "__name__", "")
        if name in _VIEWS and isinstance(result, Tensor | tuple):
            parts = result if isinstance(result, tuple) else (result,)
            self._shared.update(map(id, (*args[:1], *parts)))
        if isinstance(result, Tensor):
            self._note(result, self._result(name, args, options, result), args)
        elif name == "__setitem__":
            self._note(args[0], self._assigned(*args), args)
        elif name in _ROUNDS:
            self._sketch.use(self._sketch.apply("step", [self.index_of(args[0])]))
        elif name in _READS and _is_whole(args[0]):
            self._sketch.test(self.index_of(args[0]))
        elif name in _READS:
            self._sketch.lose(self.index_of(args[0]))
        elif isinstance(result, tuple | list):
            for position, part in enumerate(result):
                if isinstance(part, Tensor):
                    self._note(part, self._operation(name, args, options, part, position), args)
        return result

    def _note(self, tensor: Tensor, index: int, args: Any) -> None:
        """Give a tensor its index. A write in place changes what shares its memory, unseen."""
        is_written = bool(args) and tensor is args[0] and index != self.index_of(tensor)
        if is_written and id(tensor) in self._shared:
            self._sketch.use(index)
        self._met[id(tensor)] = tensor, index

    def _result(self, name: str, args: Any, options: dict[str, Any], result: Tensor) -> int:
        """The index of the one tensor that a call gives."""
        sketch = self._sketch
        if name in _FILLS:
            return sketch.constant(_FILLS[name])
        if name in _FILLS_WITH_LAST and args and isinstance(args[-1], int | float):
            return sketch.constant(args[-1])
        is_of_tensor = bool(args) and isinstance(args[0], Tensor)
        if name in _COPIES and is_of_tensor and not _is_whole(result):
            return self.index_of(args[0])
        if name.rstrip("_") == "masked_fill" and len(args) == 3:
            tensor, mask, value = args
            return self._operation("where", (mask, value, tensor), {}, result)
        if name == "where" and len(args) == 3 and not _is_whole(args[0]):
            # The method has the condition second.
            args = args[1], args[0], args[2]
        return self._operation(name, args, options, result)

    def _assigned(self, tensor: Tensor, key: Any, value: Any) -> int:
        """The index of a tensor after `tensor[key] = value`."""
        is_mask = isinstance(key, Tensor) and key.dtype is torch.bool and key.shape == tensor.shape
        if is_mask and isinstance(value, int | float):
            return self._operation("where", (key, value, tensor), {}, tensor)
        return self._operation("setitem", (tensor, key, value), {}, tensor)

    def _operation(
        self, name: str, args: Any, options: dict[str, Any], result: Tensor, position: int = 0
    ) -> int:
        """Write the result at this position of a call, and return its index."""
        name = name.strip("_")
        if name in _REFLECTED:
            args = args[::-1]
        name = _REFLECTED.get(name, _AUGMENTED.get(name, name))
        name = "step" if options.get("rounding_mode") else _NUMPY_NAMES.get(name, name)

        tensors: list[Tensor] = []
        if not options and not position and all(isinstance(x, Tensor | int | float) for x in args):
            tensors = [x for x in args if isinstance(x, Tensor)]
            operands = [self._operand(x) for x in args]
            detail = None
        else:
            detail = position, _without_tensors((args, sorted(options.items())), tensors)
            operands = [self.index_of(x) for x in tensors]
        is_discrete = _is_whole(result) and not all(map(_is_whole, tensors))
        return self._sketch.apply(name, operands, detail, is_discrete)

    def _operand(self, value: Tensor | float) -> int:
        return self.index_of(value) if isinstance(value, Tensor) else self._sketch.constant(value)


def _is_whole(tensor: Tensor) -> bool:
    """Whether a tensor holds integers or truth values. Its dtype is the quickest to ask for."""
    dtype = tensor.dtype
    return not (dtype.is_floating_point or dtype.is_complex)


def _without_tensors(value: Any, tensors: list[Tensor]) -> Any:
    """Nested arguments with None in the place of each tensor, which is added to `tensors`."""
    if isinstance(value, Tensor):
        tensors.append(value)
        return None
    if isinstance(value, tuple | list):
        return [_without_tensors(item, tensors) for item in value]
    return value
