"""The interpreter that runs a jaxpr on stand-ins, and so records it."""

from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import numpy as np
from jax.core import Tracer
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from rkadjoint.backend import Adapter, Array, Arrays, NotNative
from rkadjoint_jax import policy
from rkadjoint_jax._internals import scan_operands
from rkadjoint_jax._keys import WITH_RULES
from rkadjoint_jax._record.indexing import is_known
from rkadjoint_jax._record.library import RULES_WITH_SHIFT, equivalent_rule, has_rule_for_speed
from rkadjoint_jax._record.rules import RULES, select
from rkadjoint_native import Recorded, Trace

_DTYPES = frozenset({"bool", "int32", "int64", "float32", "float64"})

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
}
"""The primitives that only call a jaxpr, and the param that holds it."""

_MAY_OVERFLOW = ("add", "sub", "mul", "neg", "abs", "reduce_sum", "cumsum", "convert_element_type")
"""The primitives whose integer results wrap around."""

_MAY_ROUND = ("mul", "integer_pow", "pow", "square", "reduce_prod", "cumprod", "dot_general")
"""The primitives whose integer results may be too large for a double to hold exactly."""


def record(adapter: Adapter, closed: ClosedJaxpr, arguments: Arrays, dtype: Any) -> Recorded:
    """Record a jaxpr of `arguments`, for a solve in the precision `dtype`."""
    traced = [x for x in closed.consts if isinstance(x, Tracer)]
    for array in (*arguments, *traced):
        if str(array.dtype) not in _DTYPES:
            raise NotNative(f"it has a parameter in {array.dtype}. Use float32 or float64.")
    trace = Trace(adapter, arguments, dtype)
    return trace.record(lambda *inputs: _Interpreter(trace, dtype).call(closed, inputs)[0])


class _Interpreter:
    """One run of a jaxpr. A value is a stand-in, or a NumPy array in its JAX dtype."""

    def __init__(self, trace: Trace, dtype: np.dtype[Any]) -> None:
        self._trace = trace
        self._dtype = dtype
        self._rules = RULES
        self._equation_count = 0
        self._running: list[JaxprEqn] = []
        """The equation that is being run, after those that hold it."""

    def call(self, function: ClosedJaxpr | Jaxpr, arguments: Sequence[Array]) -> list[Array]:
        """Run a jaxpr, and return its results."""
        jaxpr: Any = getattr(function, "jaxpr", function)
        constants = [
            self._trace.closed_over(x) if isinstance(x, Tracer) else x
            for x in getattr(function, "consts", ())
        ]
        values: dict[Var, Array] = {}

        def read(atom: Any) -> Array:
            is_literal: bool = type(atom) is Literal
            return np.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom]

        def write(variables: Sequence[Var], results: Sequence[Array]) -> None:
            for variable, result in zip(variables, results, strict=True):
                values[variable] = self._typed(result, variable.aval)

        write([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments])
        for equation in jaxpr.eqns:
            self._running.append(equation)
            write(equation.outvars, self._apply(equation, list(map(read, equation.invars))))
            self._running.pop()
        return list(map(read, jaxpr.outvars))

    def _refuse(self, reason: str) -> NoReturn:
        """Give up, and name the innermost line of the user's that led here."""
        for equation in reversed(self._running):
            line = source_info_util.summarize(equation.source_info)
            if line:
                self._trace.refuse(f"{reason}\n  At {line}")
        self._trace.refuse(reason)

    def _typed(self, value: Array, aval: Any) -> Array:
        """Convert a result to the type that JAX gives it, as far as a stand-in has a type."""
        if not isinstance(aval.dtype, np.dtype):
            self._refuse("it is random. Draw the numbers outside the model.")
        assert np.shape(value) == aval.shape
        if is_known(value):
            return np.asarray(value).astype(aval.dtype, copy=False)
        if aval.dtype.kind not in "biu" and aval.dtype.name not in _DTYPES:
            self._refuse(f"it computes in {aval.dtype}. Keep to the precision of y0.")
        value.tape.note_result(aval.dtype, aval.size)
        if (aval.dtype == bool) == (value.dtype == bool):
            return value
        return value != 0 if aval.dtype == bool else value * 1.0

    def _count_equation(self) -> None:
        self._equation_count += 1
        if self._equation_count > policy.MOST_EQUATIONS:
            self._refuse(f"it is too large, with over {policy.MOST_EQUATIONS:,} operations.")

    def _apply(self, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        """Run one equation, and return its results."""
        name = equation.primitive.name
        self._count_equation()
        if name in ("jit", "custom_jvp_call"):
            rule = equivalent_rule(equation)
            if rule is not None:
                return [rule(self._trace, *operands)]
        if name in _CALLS:
            return self.call(equation.params[_CALLS[name]], operands)
        if name in WITH_RULES:
            return self._run_with_rule(equation, operands)
        if name == "cond":
            return self._run_cond(equation, *operands)
        if name == "scan":
            return self._run_scan(equation, operands)
        if name == "while":
            return self._run_while(equation, operands)
        return self._run_primitive(equation, operands)

    # Primitives

    def _run_primitive(self, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        name = equation.primitive.name
        if name == "convert_element_type":
            result = self._convert(equation, *operands)
        elif name in self._rules:
            result = self._rules[name](self._trace, *operands, **equation.params)
        elif _is_constant(equation, operands):
            return _evaluate(equation, operands)
        else:
            self._refuse(f"it uses JAX's {name}, which has no recording.")
        if equation.primitive.multiple_results:
            return result
        if _result_dtype(equation).kind in "iu":
            return [self._as_integer(equation, operands, result)]
        return [result]

    def _convert(self, equation: JaxprEqn, x: Array) -> Array:
        operand: Any = equation.invars[0]
        old = operand.aval.dtype
        new = _result_dtype(equation)
        if old.kind == "f" and new.kind in "iu":
            limits = np.iinfo(new)
            is_nan = x != x
            return np.where(is_nan, 0, np.clip(np.trunc(x), limits.min, limits.max))
        narrows = new.kind == "f" and new.itemsize < min(old.itemsize, self._dtype.itemsize)
        if narrows and old.kind == "f" and not is_known(x):
            self._refuse(f"it converts to {new}. Keep to the precision of y0.")
        return x

    def _as_integer(self, equation: JaxprEqn, operands: Sequence[Array], result: Array) -> Array:
        """Convert a result that was computed as a real number to what XLA's integers give."""
        name = equation.primitive.name
        limits = np.iinfo(_result_dtype(equation))
        if name == "div":
            all_bits_set = -1 if limits.min else float(limits.max)
            result = np.where(operands[1] == 0, all_bits_set, np.trunc(result))
            # The least integer over -1 is the only quotient that overflows.
            return np.where(result > limits.max, limits.min, result)
        if name == "rem":
            return np.where(operands[1] == 0, operands[0], result)
        if is_known(result):
            return result
        is_exact_product = name == "mul" and any(map(_is_small_constant, operands))
        if name in _MAY_ROUND and not is_exact_product:
            self._refuse("it multiplies integers that vary. Convert them to floats.")
        if name in _MAY_OVERFLOW and limits.bits < 64:
            period = 2.0**limits.bits
            return result - period * np.floor((result - limits.min) / period)
        return result

    # Calls, branches and loops

    def _run_with_rule(self, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        """Run a function whose derivative rule changes nothing, and refuse any other."""
        body = equation.params["call_jaxpr"]
        if all(map(is_known, operands)):
            return self.call(body, operands)
        if not has_rule_for_speed(equation):
            self._refuse("it calls a function with a derivative rule of its own.")
        outer_rules = self._rules
        self._rules = RULES_WITH_SHIFT
        results = self.call(body, operands)
        self._rules = outer_rules
        return results

    def _run_cond(self, equation: JaxprEqn, which: Array, *operands: Array) -> list[Array]:
        branches = equation.params["branches"]
        if equation.params.get("branches_platforms") is not None:
            self._refuse("it has code for several kinds of device.")
        if is_known(which):
            return self.call(branches[int(which)], operands)
        outcomes = [self.call(branch, operands) for branch in branches]
        return [select(which, *cases) for cases in zip(*outcomes, strict=True)]

    def _run_scan(self, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        params = equation.params
        counts = scan_operands(equation)
        first_scanned = counts.constants + counts.carried
        constants = operands[: counts.constants]
        carry = operands[counts.constants : first_scanned]
        order = slice(None, None, -1 if params["reverse"] else 1)
        outputs = []
        for k in range(params["length"])[order]:
            rows = [x[k] for x in operands[first_scanned:]]
            results = self.call(params["jaxpr"], [*constants, *carry, *rows])
            carry = results[: counts.carried]
            outputs.append(results[counts.carried :])
        return [*carry, *map(np.stack, zip(*outputs[order], strict=True))]

    def _run_while(self, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        params = equation.params
        first_of_body = params["cond_nconsts"]
        first_carried = first_of_body + params["body_nconsts"]
        condition_constants = operands[:first_of_body]
        body_constants = operands[first_of_body:first_carried]
        carry = operands[first_carried:]
        while True:
            (goes_on,) = self.call(params["cond_jaxpr"], [*condition_constants, *carry])
            if not is_known(goes_on):
                self._refuse("it has a loop whose length varies. Give it a fixed one.")
            if not goes_on:
                return carry
            carry = self.call(params["body_jaxpr"], [*body_constants, *carry])
            self._count_equation()


def _result_dtype(equation: JaxprEqn) -> np.dtype[Any]:
    aval: Any = equation.outvars[0].aval
    return aval.dtype


def _is_small_constant(x: Array) -> bool:
    return is_known(x) and abs(x).max() <= policy.EXACT_FACTOR


def _is_constant(equation: JaxprEqn, operands: list[Array]) -> bool:
    """Whether an equation gives the same arrays at every call of the model."""
    # A callback may be impure, and a collective reads the other members of a mapped axis.
    reads_outside = "callback" in equation.primitive.name or "ffi" in equation.primitive.name
    names_an_axis = not equation.params.keys().isdisjoint({"axis_name", "axis_index_groups"})
    if equation.effects or reads_outside or names_an_axis:
        return False
    return all(map(is_known, operands))


def _evaluate(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """Have JAX run an equation whose operands are all known."""
    with jax.ensure_compile_time_eval():
        results = equation.primitive.bind(*map(jax.numpy.asarray, operands), **equation.params)
    return results if equation.primitive.multiple_results else [results]
