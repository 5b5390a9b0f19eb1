"""Recording a JAX model for the native engine: its jaxpr is run on stand-ins."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NoReturn

import jax
import numpy as np
from jax.core import Tracer
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Literal

from rkadjoint.backend import Adapter, Array, Arrays, NotNative
from rkadjoint_jax._equations import ENTRYWISE, LIBRARY, RULES, select
from rkadjoint_jax._indexing import is_known
from rkadjoint_jax._keys import key_of_equation
from rkadjoint_native import Recorded, Trace

MOST_EQUATIONS = 50_000
"""With its loops unrolled. They take about a second to record."""
EXACT_FACTOR = 2**20
"""An integer that varies is held in a double, where its product with this much is still exact."""

_DTYPES = frozenset({"bool", "int32", "int64", "float32", "float64"})
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}
_MAY_OVERFLOW = ("add", "sub", "mul", "neg", "reduce_sum", "cumsum", "convert_element_type")
_MAY_ROUND = ("mul", "integer_pow", "pow", "square", "reduce_prod", "cumprod", "dot_general")


def record(adapter: Adapter, closed: ClosedJaxpr, arguments: Arrays, dtype: Any) -> Recorded:
    traced = [x for x in closed.consts if isinstance(x, Tracer)]
    for array in (*arguments, *traced):
        if str(array.dtype) not in _DTYPES:
            raise NotNative(f"it has a parameter in {array.dtype}. Use float32 or float64.")
    trace = Trace(adapter, arguments, dtype)
    return trace.record(lambda *inputs: _Interpreter(trace, dtype).call(closed, inputs)[0])


class _Interpreter:
    """A value is a stand-in, or else a NumPy array in the dtype that JAX gives it."""

    def __init__(self, trace: Trace, dtype: np.dtype[Any]) -> None:
        self.trace, self.dtype, self.count = trace, dtype, 0
        self.open: list[Any] = []
        """The equation that is being run, after those that hold it."""

    def refuse(self, reason: str) -> NoReturn:
        lines = (source_info_util.summarize(x.source_info) for x in reversed(self.open))
        line = next(filter(None, lines), None)
        self.trace.refuse(f"{reason}\n  At {line}" if line else reason)

    def call(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        consts = [self.trace.closed_over(x) if isinstance(x, Tracer) else x for x in consts]
        values: dict[Any, Any] = {}

        def read(atom: Any) -> Any:
            is_literal: bool = type(atom) is Literal
            return np.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom]

        def write(variables: Sequence[Any], results: Sequence[Any]) -> None:
            for variable, result in zip(variables, results, strict=True):
                values[variable] = self.typed(result, variable.aval)

        write([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments])
        for equation in jaxpr.eqns:
            self.open.append(equation)
            write(equation.outvars, self.apply(equation, list(map(read, equation.invars))))
            self.open.pop()
        return list(map(read, jaxpr.outvars))

    def typed(self, value: Any, aval: Any) -> Any:
        if not isinstance(aval.dtype, np.dtype):
            self.refuse("it is random. Draw the numbers outside the model.")
        assert np.shape(value) == aval.shape
        if is_known(value):
            return np.asarray(value).astype(aval.dtype, copy=False)
        if aval.dtype.kind not in "biu" and aval.dtype.name not in _DTYPES:
            self.refuse(f"it computes in {aval.dtype}. Keep to the precision of y0.")
        if (aval.dtype == bool) == (value.dtype == bool):
            return value
        return value != 0 if aval.dtype == bool else value * 1.0

    def apply(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        self.count += 1
        if self.count > MOST_EQUATIONS:
            self.refuse(f"it is too large, with over {MOST_EQUATIONS:,} operations.")
        if name in ("jit", "custom_jvp_call") and (function := _equivalent(equation)):
            return [function(self.trace, *operands)]
        if name in _CALLS:
            return self.call(params[_CALLS[name]], operands)
        if name in ("custom_jvp_call", "custom_vjp_call"):
            if not all(map(is_known, operands)):
                self.refuse("it calls a function with a derivative rule of its own.")
            return self.call(params["call_jaxpr"], operands)
        if name in ("cond", "scan", "while"):
            return getattr(self, f"run_{name}")(equation, *operands)
        if name == "convert_element_type":
            results = self.convert(equation, *operands)
        elif name in RULES:
            results = RULES[name](self.trace, *operands, **params)
        else:
            self.refuse(f"it uses JAX's {name}, which has no recording.")
        if equation.primitive.multiple_results:
            return results
        is_integer = equation.outvars[0].aval.dtype.kind in "iu"
        return [self.integer(equation, operands, results) if is_integer else results]

    def convert(self, equation: Any, x: Any) -> Any:
        old, new = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
        if old.kind == "f" and new.kind in "iu":
            limits = np.iinfo(new)
            return np.where(x != x, 0, np.clip(np.trunc(x), limits.min, limits.max))
        narrows = new.kind == "f" and new.itemsize < min(old.itemsize, self.dtype.itemsize)
        if narrows and old.kind == "f" and not is_known(x):
            self.refuse(f"it converts to {new}. Keep to the precision of y0.")
        return x

    def integer(self, equation: Any, operands: Sequence[Any], result: Any) -> Any:
        """What the machine's integers make of a result that was computed as a real number."""
        name, limits = equation.primitive.name, np.iinfo(equation.outvars[0].aval.dtype)
        if name == "div":
            return np.where(operands[1] == 0, -1, np.trunc(result))
        if name == "rem":
            return np.where(operands[1] == 0, operands[0], result)
        if is_known(result):
            return result
        if name in _MAY_ROUND and not (
            name == "mul" and any(is_known(x) and abs(x).max() <= EXACT_FACTOR for x in operands)
        ):
            self.refuse("it multiplies integers that vary. Convert them to floats.")
        if name in _MAY_OVERFLOW and limits.bits < 64:
            return result - 2.0**limits.bits * np.floor((result - limits.min) / 2.0**limits.bits)
        return result

    # Branches and loops

    def run_cond(self, equation: Any, which: Any, *operands: Any) -> list[Any]:
        branches = equation.params["branches"]
        if equation.params.get("branches_platforms") is not None:
            self.refuse("it has code for several kinds of device.")
        if is_known(which):
            return self.call(branches[int(which)], operands)
        outcomes = [self.call(branch, operands) for branch in branches]
        return [select(which, *cases) for cases in zip(*outcomes, strict=True)]

    def run_scan(self, equation: Any, *operands: Any) -> list[Any]:
        params = equation.params
        first, count = params["num_consts"], params["num_carry"]
        consts, carry, rows = operands[:first], operands[first:][:count], operands[first + count :]
        order, outputs = slice(None, None, -1 if params["reverse"] else 1), []
        for k in range(params["length"])[order]:
            results = self.call(params["jaxpr"], [*consts, *carry, *(x[k] for x in rows)])
            carry = tuple(results[:count])
            outputs.append(results[count:])
        return [*carry, *map(np.stack, zip(*outputs[order], strict=True))]

    def run_while(self, equation: Any, *operands: Any) -> list[Any]:
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = list(operands[second:])
        while True:
            (goes_on,) = self.call(params["cond_jaxpr"], [*operands[:first], *carry])
            if not is_known(goes_on):
                self.refuse("it has a loop whose length varies. Give it a fixed one.")
            if not goes_on:
                return carry
            carry = self.call(params["body_jaxpr"], [*operands[first:second], *carry])
            self.count += 1


def _equivalent(equation: Any) -> Callable[..., Array] | None:
    """If the equation is a call of one of the functions of the `LIBRARY`."""
    params = equation.params
    name = params.get("name") or params["call_jaxpr"].jaxpr.debug_info.func_name
    for original, equivalent in LIBRARY.get(name, ()):
        avals, key = tuple(atom.aval for atom in equation.invars), key_of_equation(equation)
        # `vmap` rewrites a derivative rule, but an entrywise function stays what it was.
        most_maps = max(x.ndim for x in avals) if name in ENTRYWISE else 0
        for maps in range(most_maps + 1):
            if key == _key_of_call(original, avals, maps, jax.enable_x64.value):
                return equivalent
    return None


@lru_cache(maxsize=256)
def _key_of_call(
    function: Callable[..., Any], avals: tuple[Any, ...], maps: int, _x64: bool
) -> Hashable:
    """Under `vmap` over so many leading axes, which are counted as in broadcasting."""
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]
    rank = max(x.ndim for x in avals)
    for axis in reversed(range(maps)):
        function = jax.vmap(function, [0 if x.ndim >= rank - axis else None for x in avals])
    try:
        equations = jax.make_jaxpr(function)(*types).eqns
    except (TypeError, ValueError):
        return None
    return key_of_equation(equations[-1]) if equations else None
