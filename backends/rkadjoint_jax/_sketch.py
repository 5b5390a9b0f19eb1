"""Finding where a model may jump, from its jaxpr. It works on any device, and while JAX traces."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from rkadjoint.backend import Arrays, Discontinuity
from rkadjoint_jax._internals import concrete_value, scan_operands
from rkadjoint_native import Recorded, Sketch

_NUMPY_NAMES = {
    "add_any": "add",
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "neg": "negative",
    "abs": "absolute",
    "pow": "power",
    "max": "maximum",
    "min": "minimum",
    "atan2": "arctan2",
    "rem": "fmod",
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "lt_to": "less",
    "le_to": "less_equal",
    "eq": "equal",
    "ne": "not_equal",
    "eq_to": "equal",
    "is_finite": "isfinite",
    "and": "logical_and",
    "or": "logical_or",
    "not": "logical_not",
}
"""The entrywise primitives that NumPy calls otherwise."""

_SETTINGS = frozenset({"accuracy", "out_dtype", "out_sharding", "sharding"})
"""The params of a primitive that do not change what it computes."""

_JAX_FOLDER = Path(jax.__file__).parent
_CONTINUOUS_MODULES = ("linalg.py", "special.py")
_CONTINUOUS_FUNCTIONS = frozenset(
    {"hypot", "log1mexp", "logaddexp", "logaddexp2", "quantile", "sinc", "sort"}
)
"""JAX's own functions that are continuous, though their equations switch between formulas."""

_LOOP_PASSES = 3
"""How often the body of a loop is sketched, for what varies to spread among what it carries."""


def discontinuities_in(
    closed: ClosedJaxpr, record: Callable[[], Recorded] | None = None, arguments: Arrays = ()
) -> tuple[Discontinuity, ...]:
    """Where a jaxpr of a time, a state and further arguments may jump. It may `record` that.

    The values of its `arguments`, if they are given, show what its tables hold.
    """
    sketch = Sketch()
    further = [sketch.unknown() for _ in closed.jaxpr.invars[2:]]
    sketcher = _JaxprSketcher(sketch)
    sketcher.arrays.update(zip(further, arguments[2:], strict=False))
    for result in sketcher.call(closed, [sketch.time, sketch.state, *further]):
        sketch.use(result)
    return sketch.discontinuities(record)


def python_branches_in(
    function: Callable[..., Any], arguments: Arrays
) -> tuple[Discontinuity, ...]:
    """Where a function may jump that JAX cannot trace whole, since it needs some values in Python.

    It is traced by the state alone and by the time alone. To need one of those counts as a jump.
    """
    t, y, *rest = map(jnp.asarray, arguments)
    found: tuple[Discontinuity, ...] = ()
    for on_state in (True, False):

        def by_one(time: Any, state: Any, on_state: bool = on_state) -> Any:
            with jax.ensure_compile_time_eval():
                return function(t, state, *rest) if on_state else function(time, y, *rest)

        try:
            found += discontinuities_in(jax.make_jaxpr(by_one)(t, y))
        except jax.errors.ConcretizationTypeError:
            found += (Discontinuity(on_state),)
    return found


class _JaxprSketcher:
    """Writes the equations of a jaxpr on a sketch. A value is the index of an array there."""

    def __init__(self, sketch: Sketch) -> None:
        self._sketch = sketch
        self.arrays: dict[int, Any] = {}
        """The arguments and the constants, by their indices. They may be tracers."""
        self._running: list[JaxprEqn] = []
        """The equation that is being written, after those that hold it."""

    def call(self, function: ClosedJaxpr | Jaxpr, arguments: Sequence[int]) -> list[int]:
        """Write a whole jaxpr, and return its results."""
        jaxpr: Any = getattr(function, "jaxpr", function)
        values: dict[Var, int] = {variable: self._sketch.unknown() for variable in jaxpr.constvars}
        self.arrays.update(zip(values.values(), getattr(function, "consts", ()), strict=False))
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> int:
            if type(atom) is not Literal:
                return values[atom]
            index = self._sketch.constant(atom.val)
            self.arrays[index] = atom.val
            return index

        for equation in jaxpr.eqns:
            self._running.append(equation)
            results = self._apply(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
            self._running.pop()
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        name = equation.primitive.name
        params = equation.params
        if name == "cond":
            outcomes = [self.call(branch, operands[1:]) for branch in params["branches"]]
            return [self._select(operands[0], cases) for cases in zip(*outcomes, strict=True)]
        if name == "scan":
            counts = scan_operands(equation)
            carried = slice(counts.constants, counts.constants + counts.carried)
            return self._loop(params["jaxpr"], operands, carried)
        if name == "while":
            first = params["cond_nconsts"]
            carried = slice(params["body_nconsts"], len(operands) - first)
            results = self._loop(params["body_jaxpr"], operands[first:], carried)
            (goes_on,) = self.call(params["cond_jaxpr"], [*operands[:first], *results])
            return [self._sketch.apply("while", [result, goes_on]) for result in results]

        body: Any = params.get("jaxpr", params.get("call_jaxpr"))
        inner: Any = getattr(body, "jaxpr", body)
        is_call = isinstance(inner, Jaxpr) and len(inner.invars) == len(operands)
        if is_call and _library_name(inner) == "interp":
            self._note_table(*operands[:3])
        if is_call and len(inner.outvars) == len(equation.outvars) and not _is_continuous(inner):
            return self.call(body, operands)
        if is_call or name in ("lu", "custom_linear_solve"):
            # Pivots are integers, but what is solved with them is continuous.
            positions = range(len(equation.outvars))
            return [self._sketch.apply(name, operands, (id(equation), k)) for k in positions]
        return [self._primitive(equation, operands, k) for k in range(len(equation.outvars))]

    def _note_table(self, argument: int, knots: int, values: int) -> None:
        """Tell the sketch of a table that is interpolated, if its numbers are known."""
        arrays = [self.arrays.get(index) for index in (knots, values)]
        known = [concrete_value(x) if isinstance(x, Tracer) else x for x in arrays]
        if known[0] is not None and known[1] is not None:
            self._sketch.interpolate(argument, known[0], known[1], self._line)

    def _primitive(self, equation: JaxprEqn, operands: list[int], position: int) -> int:
        """Write one result of an equation that holds no jaxpr."""
        sketch = self._sketch
        name = equation.primitive.name
        sources: list[Any] = [atom.aval for atom in equation.invars]
        result: Any = equation.outvars[position].aval
        is_discrete = _is_whole(result) and not all(map(_is_whole, sources))
        if name == "select_n":
            return self._select(operands[0], operands[1:])
        if name in ("convert_element_type", "copy", "copy_p") and not is_discrete:
            return operands[0]
        if name == "broadcast_in_dim" and sources[0].shape in ((), result.shape):
            return operands[0]
        if name == "integer_pow":
            return sketch.apply("power", [operands[0], sketch.constant(equation.params["y"])])

        params = {key: value for key, value in equation.params.items() if key not in _SETTINGS}
        detail = (params, position) if params or position else None
        name = _NUMPY_NAMES.get(name, name)
        # Of a sort, only the keys are continuous. What is sorted along with them is not.
        is_discrete |= name == "sort" and position > 0
        return sketch.apply(name, operands, detail, is_discrete, self._line)

    def _select(self, which: int, cases: Sequence[int]) -> int:
        """Write the choice of case number `which`."""
        sketch = self._sketch
        if len(cases) == 2:
            return sketch.apply("where", [which, cases[1], cases[0]])
        return sketch.apply("select_n", [which, *cases])

    def _loop(self, body: ClosedJaxpr, operands: list[int], carried: slice) -> list[int]:
        """Write a loop whose first results are `carried`, as if each round could do anything."""
        arguments = list(operands)
        for _ in range(_LOOP_PASSES):
            results = self.call(body, arguments)
            pairs = zip(arguments[carried], results, strict=False)
            arguments[carried] = [self._sketch.apply("carry", pair) for pair in pairs]
        return [self._sketch.apply("loop", [result]) for result in results]

    def _line(self) -> tuple[str, int, str] | None:
        """The file, the line and the function in which the user wrote the running equation."""
        for equation in reversed(self._running):
            # The summary reads "file:line:column (function)".
            place, _, function = source_info_util.summarize(equation.source_info).rpartition(" (")
            file, *numbers = place.rsplit(":", 2)
            if numbers and numbers[0].isdigit():
                return file, int(numbers[0]), function.removesuffix(")")
        return None


def _is_whole(aval: Any) -> bool:
    """Whether an array holds integers, truth values or keys."""
    dtype = getattr(aval, "dtype", np.bool)
    return not jnp.issubdtype(dtype, jnp.inexact)


def _library_name(jaxpr: Jaxpr) -> str | None:
    """The name of the function of JAX's own that a jaxpr is of, or None for any other."""
    is_own = Path(jaxpr.debug_info.func_filename or "").is_relative_to(_JAX_FOLDER)
    return jaxpr.debug_info.func_name.lstrip("_") if is_own else None


def _is_continuous(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr is that of a function of JAX's own which is known to be continuous."""
    file = Path(jaxpr.debug_info.func_filename or "")
    name = _library_name(jaxpr)
    if name is None:
        return False
    # With a value for the left, the right or a period, it has more than three arguments.
    is_plain_interp = name == "interp" and len(jaxpr.invars) == 3
    return is_plain_interp or name in _CONTINUOUS_FUNCTIONS or file.name in _CONTINUOUS_MODULES
