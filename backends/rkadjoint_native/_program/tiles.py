"""Copies that transpose a matrix of doubles, a square tile at a time in SIMD registers.

The core keeps each tangent in one piece, while a kernel wants the lanes of each number in one. So
a solve with tangents transposes them twice at each stage.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from rkadjoint_native import policy
from rkadjoint_native._kernels.numbers import DOUBLE
from rkadjoint_native._llvm import host
from rkadjoint_native._llvm.assembly import WORD, Assembly, pointers, vector_of
from rkadjoint_native._llvm.routine import Routine
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import is_counted, known
from rkadjoint_native._program.nests import StridedLoop, Walkable, walk


def is_transposition(arrays: Sequence[Walkable], loops: Sequence[StridedLoop]) -> bool:
    """Tell whether the target runs along the innermost loop, and the source along the next."""
    if len(loops) < 2 or any(array.dtype != DOUBLE or array.width > 1 for array in arrays):
        return False
    rows, columns = loops[-2:]
    if is_counted((rows.length, columns.length, *rows.steps, *columns.steps)):
        return False
    return columns.steps[0] == WORD and rows.steps[1] == WORD and columns.steps[1] != 0


def transpose(places: list[str], loops: Sequence[StridedLoop]) -> None:
    """Write such a copy, to the first of the places from the second."""
    *outer, rows, columns = loops
    sizes = rows.length, columns.length, rows.steps[0], columns.steps[1]
    routine = _routine(*map(known, sizes), host.vector_doubles())
    for corners in walk(places, outer):
        current().call("void", routine, *pointers(*corners))


@lru_cache(maxsize=policy.MOST_ARRAY_ROUTINES)
def _routine(rows: int, columns: int, target_step: int, source_step: int, side: int) -> Routine:
    """Write the routine for one shape. The steps are the bytes between the rows of each array."""
    code = Assembly()
    for row, height in code.pieces(rows, side, unroll=1):
        target_rows = code.offset("%target", row, target_step)
        source_columns = code.offset("%source", row, WORD)
        for column, width in code.pieces(columns, side, unroll=1):
            target = code.offset(target_rows, column, WORD)
            source = code.offset(source_columns, column, source_step)
            places = [code.offset(source, k, source_step) for k in range(width)]
            tile = [code.load(vector_of("double", height), place) for place in places]
            for k, vector in enumerate(_transposed(code, tile, height)):
                code.store(vector_of("double", width), vector, code.offset(target, k, target_step))
    return code.finish(pointers("%target", "%source"))


def _transposed(code: Assembly, vectors: list[str], length: int) -> list[str]:
    """Turn some vectors of that length into `length` vectors, which each have a slot of them all.

    Each round interleaves the first half of the vectors with the second. A square whose side is
    `2 ** n` is transposed after `n` rounds.
    """
    count = len(vectors)
    rounds = (max(count, length) - 1).bit_length()
    side = 2**rounds
    half = side // 2
    vectors = [_resized(code, vector, length, side) for vector in vectors]
    vectors += ["poison"] * (side - count)
    zipped = [slot + offset for slot in range(side) for offset in (0, side)]
    for _ in range(rounds):
        vectors = [
            _shuffled(code, first, second, side, slots)
            for first, second in zip(vectors[:half], vectors[half:], strict=True)
            for slots in (zipped[:side], zipped[side:])
        ]
    return [_resized(code, vector, side, count) for vector in vectors[:length]]


def _resized(code: Assembly, vector: str, old: int, new: int) -> str:
    """Cut a vector short, or pad it."""
    if old == new:
        return vector
    return _shuffled(code, vector, "poison", old, [min(slot, old) for slot in range(new)])


def _shuffled(code: Assembly, first: str, second: str, length: int, slots: Iterable[int]) -> str:
    """Pick slots of two vectors of that length. Those of the second count on from the first's."""
    kind = vector_of("double", length)
    picks = [f"i32 {slot}" for slot in slots]
    mask = f"<{len(picks)} x i32> <{', '.join(picks)}>"
    return code.emit(f"shufflevector {kind} {first}, {kind} {second}, {mask}")
