"""Powers whose exponent is part of the code, and small enough for a few products and a root."""

from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._kernels.elementary.powers import LARGEST_BY_PRODUCTS
from rkadjoint_native._kernels.instructions import instruction
from rkadjoint_native._llvm.assembly import Assembly, real, width_of


def literal_exponents(graph: Graph) -> dict[int, float]:
    """Find the blocks of powers that have one such exponent, and give it by their first id."""
    known: dict[int, float] = {}
    exponents = {}
    for block in graph.blocks:
        if block.op == "literal":
            known[block.first] = block.detail
        elif block.op == "subtract" and block.operands[0][0] in known:
            # This is how a derivative lowers an exponent.
            for i, a, b in zip(block.ids, *block.operands, strict=True):
                if a in known and b in known:
                    known[i] = known[a] - known[b]
        elif block.op == "power":
            exponent, *others = {known.get(i) for i in block.operands[1]}
            if exponent is not None and not others and _is_by_products(exponent):
                exponents[block.first] = exponent
    return exponents


def _is_by_products(exponent: float) -> bool:
    return abs(exponent) <= LARGEST_BY_PRODUCTS and (2 * exponent).is_integer()


def multiplied_out(code: Assembly, kind: str, base: str, exponent: float) -> str:
    """Write such a power, to the same bits as the general one gives."""
    one = code.splat("double", real(1.0), width_of(kind))
    whole, half = divmod(abs(exponent), 1)
    product = one
    if half:
        # Adding zero drops the sign of -0, as pow does for a fractional exponent.
        base = instruction(code, "add", kind, base, "zeroinitializer")
        product = instruction(code, "sqrt", kind, base)
    for _ in range(int(whole)):
        product = base if product == one else instruction(code, "multiply", kind, product, base)
    return instruction(code, "divide", kind, one, product) if exponent < 0 else product
