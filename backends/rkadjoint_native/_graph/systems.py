"""The shape of a `solve`, which is the operation that inverts a product with square matrices."""

from typing import NamedTuple

from rkadjoint_native._graph.products import Axis, Product


class Systems(NamedTuple):
    """The detail of a `solve` block: a stack of linear systems `matrix @ result = right`.

    The matrices have the shape `(stacked, rows, rows)`. The right-hand sides and the result have
    the shape `(stacked, rows, columns)`.

    Attributes:
        single: Whether the result is kept in single precision. It is computed in double.
        is_transposed: Whether the transpose of each matrix takes its place.
    """

    stacked: int
    rows: int
    columns: int
    single: bool
    is_transposed: bool = False

    @property
    def size(self) -> int:
        """The number of entries in the result."""
        return self.stacked * self.rows * self.columns

    @property
    def words_of_factors(self) -> int:
        """The doubles that hold the LU factors of one matrix, and then its exchanges of rows."""
        return self.rows * (self.rows + 1)

    @property
    def terms(self) -> int:
        """Roughly how many multiplications the factorisations and the substitutions take."""
        return self.stacked * self.rows**2 * (self.rows // 3 + self.columns)

    @property
    def product(self) -> Product:
        """The product of the matrices with the result, which gives the right-hand sides back."""
        rows = self.rows
        columns = self.columns
        row_step, column_step = (1, rows) if self.is_transposed else (rows, 1)
        axes = (
            Axis(self.stacked, rows * rows, rows * columns, rows * columns),
            Axis(rows, row_step, 0, columns),
            Axis(columns, 0, 1, 1),
            Axis(rows, column_step, columns, 0),
        )
        return Product(axes, (0, 0, 0), self.size, self.single)
