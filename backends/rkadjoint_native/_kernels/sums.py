"""The long sums of a kernel: as matrix products where they are regular, and else by tables."""

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Block, IdArray
from rkadjoint_native._kernels.fusion import Fusion
from rkadjoint_native._kernels.patterns import axes_of, in_first_order
from rkadjoint_native._kernels.products import Axis, add_product, multiply
from rkadjoint_native._kernels.registers import NOWHERE, SINGLE, Home


def write_sums(fusion: Fusion, block: Block, ids: IdArray) -> None:
    registers, lengths = fusion.registers, fusion.arrays.lengths(block, ids)
    wide, distinct = bool(registers.wide[ids[0]]), np.unique(lengths)
    for own in (
        [ids[lengths == n] for n in distinct] if len(distinct) <= policy.MOST_LENGTHS else [ids]
    ):
        *factors, guards = fusion.arrays.terms(block, own)
        if not (guarded := bool(guards.all())):
            factors = fusion.arrays.operands(block, own)
        counts = fusion.arrays.lengths(block, own)
        rows = 0 if np.ptp(counts) else len(own)
        homes, positions = zip(*(_factor(fusion, x, rows) for x in factors), strict=True)
        place, results = registers.room(own)
        target = registers.homes[place]
        axes = _axes([*positions, np.repeat(results, counts)], rows)
        if axes is None:
            _by_tables(fusion, (*homes, target), (*positions, results), counts, guarded)
        else:
            axes += [(registers.lanes, *(int(x.wide) for x in homes), 1)] if wide else []
            pointers = [
                fusion.code.offset(home.pointer, int(x[0]), 8)
                for home, x in zip((*homes, target), (*positions, results), strict=True)
            ]
            multiply(fusion.code, [Axis(*axis) for axis in axes], pointers, guarded)
        registers.house(own, place, results)


def _axes(positions: list[IdArray], rows: int) -> list[tuple[int, ...]] | None:
    """The loops over that many sums, and then over their terms."""
    if not rows:
        return None
    grid = np.reshape(positions, (len(positions), rows, -1))
    if (grid != grid[:, :, :1] + grid[:, :1, :] - grid[:, :1, :1]).any():
        return None
    outer, inner = axes_of(grid[:, :, 0]), axes_of(grid[:, 0, :])
    return None if outer is None or inner is None else outer + inner


def _factor(fusion: Fusion, ids: IdArray, rows: int) -> tuple[Home, IdArray]:
    """Where they are, after copying them together if they are apart or out of order."""
    registers = fusion.registers
    homes, positions = registers.home_of[ids], registers.position[ids]
    is_together = homes[0] != NOWHERE and not np.ptp(homes)
    if is_together and _axes([positions], rows) is not None:
        return registers.homes[homes[0]], positions
    distinct, places = in_first_order(ids)
    if is_together and _axes([places], rows) is None:
        return registers.homes[homes[0]], positions
    home = registers.homes[bool(np.frombuffer(registers.wide, bool)[distinct].any())]
    fusion.write(distinct, home, copies := registers.scratch(len(distinct), home.wide))
    return home, copies[places]


def _by_tables(
    fusion: Fusion,
    homes: tuple[Home, ...],
    positions: tuple[IdArray, ...],
    counts: IdArray,
    guarded: bool,
) -> None:
    code, registers, ends = fusion.code, fusion.registers, np.cumsum(counts)

    def place(k: int, index: str, lane: str | int) -> str:
        row = code.offset(homes[k].pointer, lane, 8 * homes[k].wide)
        return code.offset(row, code.entry_of(positions[k], index), 8)

    with code.loop(len(counts)) as row:
        start, stop = code.entry_of(ends - counts, row), code.entry_of(ends, row)
        for chunk in registers.chunks(registers.lanes) if homes[2].wide else [SINGLE]:
            total = code.variable(chunk.kind, "zeroinitializer")
            with code.loop(stop, start) as term:
                factors = [
                    code.gather(place(k, term, chunk.start), homes[k].wide, chunk.width)
                    for k in (0, 1)
                ]
                add_product(code, total, chunk.kind, factors, guarded)
            code.store(chunk.kind, code.load(chunk.kind, total), place(2, row, chunk.start))
