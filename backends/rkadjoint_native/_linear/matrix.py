"""The entries of `mass - scale * J`, as the routines that factorise it read them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rkadjoint_native._linear.memory import Index, Looped, Memory, minus_product
from rkadjoint_native._program.values import Register, number, operate


class MatrixTables(NamedTuple):
    """A matrix by its rows, in the order of their elimination: as NumPy arrays, or in the code.

    Attributes:
        equations: Which row each is in the matrix as it was given.
        unknowns: The column that is meant to hold each one's pivot.
        starts: Row `k` has the entries from `starts[k]` to `starts[k + 1]`.
        columns: The column of each entry.
        masses: Each entry of the mass matrix.
        sources: Where each entry of `J` is among the derivatives that are passed.
    """

    equations: Any
    unknowns: Any
    starts: Any
    columns: Any
    masses: Any
    sources: Any

    def row(
        self, k: Index, scale: Register, derivatives: Memory, style: type[Looped] = Looped
    ) -> Iterator[tuple[Any, Register]]:
        """Loop over the number and value of each entry in a row. `J` counts only where finite."""
        for entry in style.between(self.starts[k], self.starts[k + 1]):
            derivative = derivatives[self.sources[entry]]
            finite_part = operate("where", abs(derivative) < np.inf, derivative, 0.0)
            yield entry, minus_product(number(self.masses[entry]), scale, finite_part)
