"""A large dense core, which SciPy's LAPACK factorises."""

import numpy as np

from rkadjoint_native._kernels.systems import call_lapack
from rkadjoint_native._linear.memory import Memory, between, table
from rkadjoint_native._linear.ragged import Integers
from rkadjoint_native._program.code import current


class DenseCore:
    """A core whose memory holds its rows, and then the exchanges. It has `TiledCore`'s attributes.

    LAPACK takes the rows for columns. So it seeks each pivot within one row, and no scaling of the
    equations can mislead it.
    """

    def __init__(self, size: int) -> None:
        self.places = np.arange(size)
        self.length = size
        self.words = size * (size + 1)
        self.solve_length = 2 * size

    def positions(self, rows: Integers, columns: Integers) -> Integers:
        """Return where some entries are in its memory."""
        return rows * self.length + columns

    def factorise(self, values: Memory, allowances: Memory) -> None:
        """Write the factorisation. It chooses its own pivots, and so needs no allowances."""
        size = table([self.length]).pointer
        exchanges = values.place(self.length**2)
        call_lapack(current(), "dgetrf", size, size, values.pointer, size, exchanges)

    def solve(self, values: Memory, x: Memory, transposed: bool) -> None:
        """Write a solve in place. The second half of `x` is room for its lanes, one by one."""
        code = current()
        size = table([self.length]).pointer
        by_lanes = Memory(x.place(self.length))
        for i in between(0, self.length):
            code.scatter(by_lanes.place(i), self.length, x.width, x[i].name)
        kind = code.table(np.frombuffer(b"N\0" if transposed else b"T\0", np.uint8))
        factors = values.pointer, size, values.place(self.length**2)
        width = table([x.width]).pointer
        call_lapack(code, "dgetrs", kind, size, width, *factors, by_lanes.pointer, size)
        for i in between(0, self.length):
            lanes = code.gather(by_lanes.place(i), self.length, x.width)
            code.scatter(x.place(i), 1, x.width, lanes)
