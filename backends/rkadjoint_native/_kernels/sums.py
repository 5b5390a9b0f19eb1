"""The long sums of single numbers: by nested loops where they are regular, and else by tables."""

from typing import NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Block, IdArray
from rkadjoint_native._graph.products import Axis, Loop, loops_through
from rkadjoint_native._kernels.fusion import Fusion
from rkadjoint_native._kernels.patterns import in_first_order
from rkadjoint_native._kernels.products import multiply
from rkadjoint_native._kernels.registers import NOWHERE, ONE_DOUBLE, Home, Registers, scratch_home
from rkadjoint_native._kernels.tiles import add_product
from rkadjoint_native._kernels.vectors import Reals
from rkadjoint_native._llvm.assembly import WORD


class _Stored(NamedTuple):
    """Numbers at some positions of one home."""

    home: Home
    positions: IdArray


class _Sums(NamedTuple):
    """Sums of products whose factors are in memory.

    Attributes:
        left: The first factor of each term. The terms of the sums follow one another.
        right: The second factor of each term.
        results: Where each sum goes.
        lengths: How many terms each sum has.
        guarded: Whether a product is zero if either factor is, even beside NaN.
    """

    left: _Stored
    right: _Stored
    results: _Stored
    lengths: IdArray
    guarded: bool


def write_sums(fusion: Fusion, block: Block, ids: IdArray) -> None:
    """Compute some results of a block of sums into memory."""
    lengths = fusion.arrays.lengths(block, ids)
    distinct = np.unique(lengths)
    if len(distinct) > policy.MOST_LENGTHS:
        _write_group(fusion, block, ids)
        return
    for length in distinct:
        _write_group(fusion, block, ids[lengths == length])


def _write_group(fusion: Fusion, block: Block, ids: IdArray) -> None:
    """Compute some sums with one nest of loops, or else with one loop over tables."""
    registers = fusion.registers
    lengths = fusion.arrays.lengths(block, ids)
    left_ids, right_ids, guards = fusion.arrays.terms(block, ids)
    guarded = bool(guards.all())
    if not guarded:
        left_ids, right_ids = fusion.arrays.operands(block, ids)
    left = _gathered(fusion, left_ids, lengths)
    right = _gathered(fusion, right_ids, lengths)
    home, positions = registers.room(ids)
    sums = _Sums(left, right, _Stored(registers.homes[home], positions), lengths, guarded)

    axes = _loops_over([left.positions, right.positions, np.repeat(positions, lengths)], lengths)
    if axes is None:
        _write_by_tables(registers, sums)
    else:
        _write_as_product(registers, sums, [Axis(*axis) for axis in axes])
    registers.house(ids, home, positions)


def _loops_over(positions: list[IdArray], lengths: IdArray) -> list[Loop] | None:
    """Find nested loops over the sums and then over their terms, or None if there are none.

    Each array of `positions` has an entry for each term.
    """
    if np.ptp(lengths):
        return None
    grid = np.reshape(positions, (len(positions), len(lengths), -1))
    by_sum = grid[:, :, :1]
    by_term = grid[:, :1, :]
    if (grid != by_sum + by_term - grid[:, :1, :1]).any():
        return None
    outer = loops_through(grid[:, :, 0])
    inner = loops_through(grid[:, 0, :])
    if outer is None or inner is None:
        return None
    return outer + inner


def _gathered(fusion: Fusion, ids: IdArray, lengths: IdArray) -> _Stored:
    """Locate one factor of each term. They are copied if they lie apart, or if that orders them."""
    registers = fusion.registers
    homes = registers.home_of[ids]
    positions = registers.position[ids]
    is_in_one_home = homes[0] != NOWHERE and np.ptp(homes) == 0
    if is_in_one_home and _loops_over([positions], lengths) is not None:
        return _Stored(registers.homes[homes[0]], positions)
    distinct, order = in_first_order(ids)
    if is_in_one_home and _loops_over([order], lengths) is None:
        return _Stored(registers.homes[homes[0]], positions)

    wide = bool(registers.wide[distinct].any())
    home = registers.homes[scratch_home(wide)]
    copies = registers.scratch(len(distinct), wide)
    fusion.write(distinct, home, copies)
    return _Stored(home, copies[order])


def _write_as_product(registers: Registers, sums: _Sums, axes: list[Axis]) -> None:
    code = registers.code
    if sums.results.home.wide:
        over_cases = Axis(registers.cases, int(sums.left.home.wide), int(sums.right.home.wide), 1)
        axes = [*axes, over_cases]
    places = [
        Reals(home.pointer).moved(code, int(positions[0]))
        for home, positions in (sums.left, sums.right, sums.results)
    ]
    multiply(code, axes, places, guarded=sums.guarded)


def _write_by_tables(registers: Registers, sums: _Sums) -> None:
    """Write a loop that looks up the positions of every term, as for a sparse matrix."""
    code = registers.code
    ends = np.cumsum(sums.lengths)

    def place(stored: _Stored, index: str, case: str | int) -> str:
        row = code.offset(stored.home.pointer, case, WORD if stored.home.wide else 0)
        return code.offset(row, code.entry_of(stored.positions, index), WORD)

    with code.loop(len(sums.lengths)) as index:
        start = code.entry_of(ends - sums.lengths, index)
        stop = code.entry_of(ends, index)
        chunks = registers.chunks(registers.cases) if sums.results.home.wide else [ONE_DOUBLE]
        for chunk in chunks:
            total = code.variable(chunk.kind, "zeroinitializer")
            with code.loop(stop, start) as term:
                factors = [
                    code.gather(place(side, term, chunk.start), int(side.home.wide), chunk.width)
                    for side in (sums.left, sums.right)
                ]
                add_product(code, total, chunk.kind, factors, sums.guarded)
            result = code.load(chunk.kind, total)
            code.store(chunk.kind, result, place(sums.results, index, chunk.start))
