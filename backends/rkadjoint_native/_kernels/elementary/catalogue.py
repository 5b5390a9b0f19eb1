"""Which elementary functions there are, and how a kernel gets at each."""

from collections.abc import Callable
from functools import cache

from rkadjoint_native._kernels.elementary import (
    error_function,
    exponentials,
    logarithms,
    powers,
    trigonometry,
)
from rkadjoint_native._kernels.elementary.slots import Slots, replaced
from rkadjoint_native._llvm.assembly import Assembly
from rkadjoint_native._llvm.linker import MachineFunction

WRITTEN_OUT: dict[str, Callable[..., Slots]] = {
    "exp": exponentials.exp,
    "exp2": exponentials.exp2,
    "expm1": exponentials.expm1,
    "tanh": exponentials.tanh,
    "log": logarithms.log,
    "log1p": logarithms.log1p,
    "erf": error_function.erf,
    "erfc": error_function.erfc,
}
"""The functions of which activations are made. They work in single precision too, and their code,
which has no branch, is written out wherever they are used."""

CALLED: dict[str, Callable[..., Slots]] = {
    "sinh": exponentials.sinh,
    "cosh": exponentials.cosh,
    "log2": logarithms.log2,
    "log10": logarithms.log10,
    "arcsinh": logarithms.arcsinh,
    "arccosh": logarithms.arccosh,
    "arctanh": logarithms.arctanh,
    "power": powers.power,
    "cbrt": powers.cbrt,
    "hypot": powers.hypot,
    "fmod": powers.fmod,
    "sin": trigonometry.sin,
    "cos": trigonometry.cos,
    "tan": trigonometry.tan,
    "arcsin": trigonometry.arcsin,
    "arccos": trigonometry.arccos,
    "arctan": trigonometry.arctan,
    "arctan2": trigonometry.arctan2,
}
"""The functions of doubles alone. Each is compiled once for a kind, and then called."""


def elementary_function(code: Assembly, op: str, kind: str, *operands: str) -> str:
    """Apply a function of either table to values of one `kind`, and return its result."""
    values = [Slots.of_kind(code, kind, operand) for operand in operands]
    if op in WRITTEN_OUT:
        return WRITTEN_OUT[op](*values).name

    def by_call() -> Slots:
        routine = _routine(op, kind, len(operands))
        return Slots.of_kind(code, kind, code.call(kind, routine, *((kind, x) for x in operands)))

    if op == "power":
        # Most powers are squares, which cost far less than a call.
        base, exponent = values
        return replaced(base * base, exponent != 2, by_call).name
    return by_call().name


@cache
def _routine(op: str, kind: str, arity: int) -> MachineFunction:
    code = Assembly()
    names = [f"%operand{k}" for k in range(arity)]
    result = CALLED[op](*(Slots.of_kind(code, kind, name) for name in names))
    return code.compile([(kind, name) for name in names], (kind, result.name))
