"""The commonest library functions, for SIMD vectors of doubles. They are right to a few ulps."""

from collections.abc import Callable
from math import factorial, log

from rkadjoint_native._llvm.assembly import Assembly, mask_of, real, vector_of, width_of

LN2_PARTS = (float.fromhex("0x1.62e42fee00000p-1"), float.fromhex("0x1.a39ef35793c76p-33"))
"""Two numbers whose sum is log(2). The first has so few bits that its multiples are exact."""

DEGREE = 13
"""The degree of the Taylor series of exp. Its next term is under 1e-17 within half of log(2)."""

EXP_OVERFLOWS = 710
"""A number whose exponential is infinite in double precision."""

EXP_UNDERFLOWS = -746
"""A number whose exponential is zero in double precision."""

TANH_SATURATES = 20
"""A number whose hyperbolic tangent is 1 in double precision."""

LARGEST_BY_PRODUCTS = 8
"""The largest exponent that is taken by products. `power` in runtime.ll has the same."""

_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023

Operand = str | float
"""A register that holds a vector, or a Python number for all its slots."""


class VectorFunctions:
    """A writer of elementary functions, for vectors of one `kind`."""

    def __init__(self, code: Assembly, kind: str) -> None:
        self.code = code
        self.kind = kind
        self.width = width_of(kind)

    def exp(self, x: str) -> str:
        """Compute the exponential."""
        x = self._at_most(x, EXP_OVERFLOWS)
        x = self._at_least(x, EXP_UNDERFLOWS)
        n, m = self._exp_in_parts(x)
        # The power of two is applied in two halves, since it may be out of range by itself.
        half = self._intrinsic("floor", self._binary("fmul", n, 0.5))
        first_factor = self._two_to(half)
        scaled = self._intrinsic("fmuladd", m, first_factor, first_factor)
        second_factor = self._two_to(self._binary("fsub", n, half))
        return self._binary("fmul", scaled, second_factor)

    def tanh(self, x: str) -> str:
        """Compute the hyperbolic tangent, as `expm1(2 |x|) / (expm1(2 |x|) + 2)` with a sign."""
        size = self._at_most(self._intrinsic("fabs", x), TANH_SATURATES)
        n, m = self._exp_in_parts(self._binary("fadd", size, size))
        power = self._two_to(n)
        expm1 = self._intrinsic("fmuladd", m, power, self._binary("fsub", power, 1))
        ratio = self._binary("fdiv", expm1, self._binary("fadd", expm1, 2))
        return self._intrinsic("copysign", ratio, x)

    def power(self, x: str, exponents: str, slot_by_slot: Callable[[], str]) -> str:
        """Compute `x ** exponents`.

        If all slots have the same small whole or half exponent, this takes products and a root, as
        runtime.ll does for a single number. Otherwise it runs the code that `slot_by_slot` writes.
        """
        code = self.code
        mask = mask_of(self.kind)
        exponent = code.entries(exponents, self.width)[0]
        shared = code.splat("double", exponent, self.width)
        halves = self._binary("fmul", self._intrinsic("fabs", shared), 2)
        is_shared = self._binary("fcmp oeq", exponents, shared)
        whole_halves = self._at_most(self._intrinsic("floor", halves), 2 * LARGEST_BY_PRODUCTS)
        is_small = self._binary("fcmp oeq", halves, whole_halves)
        suits = code.emit(f"and {mask} {is_shared}, {is_small}")
        all_suit = code.call("i1", f"llvm.vector.reduce.and.v{self.width}i1", (mask, suits))

        result = code.variable(self.kind, self._value(1))
        with code.when(all_suit):
            self._power_by_products(result, x, exponent, code.entries(halves, self.width)[0])
        with code.when(code.emit(f"xor i1 {all_suit}, true")):
            code.store(self.kind, slot_by_slot(), result)
        return code.load(self.kind, result)

    def _power_by_products(self, result: str, x: str, exponent: str, halves: str) -> None:
        """Turn the variable `result` from 1 into `x ** exponent`. `halves` is `2 |exponent|`."""
        code = self.code
        kind = self.kind
        count = code.emit(f"fptosi double {halves} to i64")
        base = code.variable(kind, x)
        is_odd = code.emit(f"trunc i64 {count} to i1")
        with code.when(is_odd):
            # Adding zero drops the sign of -0, as pow does for a fractional exponent.
            unsigned_zero = self._binary("fadd", x, 0)
            code.store(kind, unsigned_zero, base)
            code.store(kind, self._intrinsic("sqrt", unsigned_zero), result)
        with code.when(code.emit(f"icmp sge i64 {count}, 2")), code.loop(count, start=1, step=2):
            product = self._binary("fmul", code.load(kind, result), code.load(kind, base))
            code.store(kind, product, result)
        with code.when(code.emit(f"fcmp olt double {exponent}, 0.0")):
            code.store(kind, self._binary("fdiv", 1, code.load(kind, result)), result)

    def _exp_in_parts(self, x: str) -> tuple[str, str]:
        """Return the whole number `n` and the small number `m` with `exp(x) = 2**n * (1 + m)`."""
        n = self._intrinsic("rint", self._binary("fmul", x, 1 / log(2)))
        rest = x
        for part in LN2_PARTS:
            rest = self._intrinsic("fmuladd", n, -part, rest)
        # The even and the odd terms are two chains, which the processor runs side by side.
        square = self._binary("fmul", rest, rest)
        even = self._alternate_terms(square, DEGREE - 1)
        odd = self._alternate_terms(square, DEGREE)
        beyond_linear = self._intrinsic("fmuladd", odd, rest, even)
        return n, self._intrinsic("fmuladd", beyond_linear, square, rest)

    def _alternate_terms(self, square: str, last: int) -> str:
        """Sum every other term of the series, from degree 2 or 3 to `last`, by Horner's rule."""
        total = self._value(1 / factorial(last))
        for degree in range(last - 2, 1, -2):
            total = self._intrinsic("fmuladd", total, square, 1 / factorial(degree))
        return total

    def _two_to(self, n: str) -> str:
        """Compute `2 ** n` for a whole `n`, by writing it into the exponent's bits."""
        code = self.code
        integers = vector_of("i64", self.width)
        # Adding 2**52 leaves a whole number in the lowest bits of a double.
        biased = self._binary("fadd", n, 2.0**_MANTISSA_BITS + _EXPONENT_BIAS)
        bits = code.emit(f"bitcast {self.kind} {biased} to {integers}")
        shifts = ", ".join([f"i64 {_MANTISSA_BITS}"] * self.width)
        moved = code.emit(f"shl {integers} {bits}, <{shifts}>")
        return code.emit(f"bitcast {integers} {moved} to {self.kind}")

    def _at_most(self, x: str, limit: float) -> str:
        return self._limited(x, "ogt", limit)

    def _at_least(self, x: str, limit: float) -> str:
        return self._limited(x, "olt", limit)

    def _limited(self, x: str, relation: str, limit: float) -> str:
        """Replace the entries that have that relation to `limit` by it. NaN stays."""
        kind = self.kind
        is_beyond = self._binary(f"fcmp {relation}", x, limit)
        return self.code.emit(
            f"select {mask_of(kind)} {is_beyond}, {kind} {self._value(limit)}, {kind} {x}"
        )

    def _value(self, x: Operand) -> str:
        if isinstance(x, str):
            return x
        return f"<{', '.join([f'double {real(x)}'] * self.width)}>"

    def _binary(self, instruction: str, a: Operand, b: Operand) -> str:
        return self.code.emit(f"{instruction} {self.kind} {self._value(a)}, {self._value(b)}")

    def _intrinsic(self, name: str, *operands: Operand) -> str:
        typed = [(self.kind, self._value(x)) for x in operands]
        return self.code.call(self.kind, f"llvm.{name}.v{self.width}f64", *typed)
