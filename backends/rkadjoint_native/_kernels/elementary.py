"""The commonest library functions, for SIMD vectors of doubles. They are right to a few ulps."""

from collections.abc import Callable
from math import factorial, log

from rkadjoint_native._llvm.assembly import Assembly, mask_of, real, vector_of, width_of

LN2_PARTS = (float.fromhex("0x1.62e42fee00000p-1"), float.fromhex("0x1.a39ef35793c76p-33"))
"""The first has so few bits that its product with an exponent is exact."""
DEGREE = 13
"""Of the Taylor series of exp, whose next term is under 1e-17 within half of log(2)."""
LARGEST_BY_PRODUCTS = 8
"""Of an exponent, as in runtime.ll."""


class Vectors:
    """Operands are registers, or Python numbers."""

    def __init__(self, code: Assembly, kind: str) -> None:
        self.code, self.kind, self.width = code, kind, width_of(kind)

    def _named(self, x: str | float) -> str:
        if isinstance(x, str):
            return x
        return f"<{', '.join([f'double {real(x)}'] * self.width)}>"

    def _op(self, name: str, a: str | float, b: str | float) -> str:
        return self.code.emit(f"{name} {self.kind} {self._named(a)}, {self._named(b)}")

    def _intrinsic(self, name: str, *operands: str | float) -> str:
        typed = ((self.kind, self._named(x)) for x in operands)
        return self.code.call(self.kind, f"llvm.{name}.v{self.width}f64", *typed)

    def _limited(self, x: str, beyond: str, limit: float) -> str:
        """NaN passes."""
        kind, mask = self.kind, self._op(f"fcmp {beyond}", x, limit)
        return self.code.emit(
            f"select {mask_of(kind)} {mask}, {kind} {self._named(limit)}, {kind} {x}"
        )

    def _two_to(self, n: str) -> str:
        """Adding 2^52 puts a whole number into the lowest bits, from which it is moved up."""
        code, integers = self.code, vector_of("i64", self.width)
        bits = code.emit(f"bitcast {self.kind} {self._op('fadd', n, 2.0**52 + 1023)} to {integers}")
        moved = code.emit(f"shl {integers} {bits}, <{', '.join(['i64 52'] * self.width)}>")
        return code.emit(f"bitcast {integers} {moved} to {self.kind}")

    def _reduced(self, x: str) -> tuple[str, str]:
        """`n` and `m` with `exp(x) = 2^n (1 + m)`."""
        n, r = self._intrinsic("rint", self._op("fmul", x, 1 / log(2))), x
        for part in LN2_PARTS:
            r = self._intrinsic("fmuladd", n, -part, r)
        # The even and the odd terms are two chains, which run side by side.
        square, chains = self._op("fmul", r, r), []
        for last in (DEGREE - 1, DEGREE):
            chain = self._named(1 / factorial(last))
            for k in range(last - 2, 1, -2):
                chain = self._intrinsic("fmuladd", chain, square, 1 / factorial(k))
            chains.append(chain)
        rest = self._intrinsic("fmuladd", chains[1], r, chains[0])
        return n, self._intrinsic("fmuladd", rest, square, r)

    def exp(self, x: str) -> str:
        n, m = self._reduced(self._limited(self._limited(x, "ogt", 710), "olt", -746))
        # In two factors, since 2^n alone may be out of range.
        half = self._intrinsic("floor", self._op("fmul", n, 0.5))
        first = self._two_to(half)
        scaled = self._intrinsic("fmuladd", m, first, first)
        return self._op("fmul", scaled, self._two_to(self._op("fsub", n, half)))

    def tanh(self, x: str) -> str:
        size = self._limited(self._intrinsic("fabs", x), "ogt", 20)
        n, m = self._reduced(self._op("fadd", size, size))
        power = self._two_to(n)
        expm1 = self._intrinsic("fmuladd", m, power, self._op("fsub", power, 1))
        return self._intrinsic("copysign", self._op("fdiv", expm1, self._op("fadd", expm1, 2)), x)

    def power(self, x: str, exponents: str, one_by_one: Callable[[], str]) -> str:
        """One small whole or half exponent is taken by products, as for a single number."""
        code, kind, mask = self.code, self.kind, mask_of(self.kind)
        exponent = code.entries(exponents, self.width)[0]
        first = code.splat("double", exponent, self.width)
        halves = self._op("fmul", self._intrinsic("fabs", first), 2)
        fits = self._op("fcmp oeq", exponents, first)
        whole = self._limited(self._intrinsic("floor", halves), "ogt", 2 * LARGEST_BY_PRODUCTS)
        fits = code.emit(f"and {mask} {fits}, {self._op('fcmp oeq', halves, whole)}")
        is_simple = code.call("i1", f"llvm.vector.reduce.and.v{self.width}i1", (mask, fits))
        result = code.variable(kind, self._named(1))
        with code.when(is_simple):
            count = code.emit(f"fptosi double {code.entries(halves, self.width)[0]} to i64")
            base = code.variable(kind, x)
            with code.when(code.emit(f"trunc i64 {count} to i1")):
                code.store(kind, unsigned_zero := self._op("fadd", x, 0), base)
                code.store(kind, self._intrinsic("sqrt", unsigned_zero), result)
            with code.when(code.emit(f"icmp sge i64 {count}, 2")), code.loop(count, 1, 2):
                factors = code.load(kind, result), code.load(kind, base)
                code.store(kind, self._op("fmul", *factors), result)
            with code.when(code.emit(f"fcmp olt double {exponent}, 0.0")):
                code.store(kind, self._op("fdiv", 1, code.load(kind, result)), result)
        with code.when(code.emit(f"xor i1 {is_simple}, true")):
            code.store(kind, one_by_one(), result)
        return code.load(kind, result)
