"""The namespace in which formulas are written."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rkadjoint.backend import Array


class Primitives(ABC):
    """NumPy's functions for arrays that NumPy cannot read, and a few operations that NumPy lacks.

    A formula takes one of these as its first argument, `xp`. Then `xp.sum(a)` is short for
    `xp.call(np.sum, a)`, and likewise for each of NumPy's functions.
    """

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        function = partial(self.call, getattr(np, name))
        setattr(self, name, function)
        return function

    @abstractmethod
    def call(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        """Call one of NumPy's or SciPy's functions."""

    @abstractmethod
    def varies(self, value: Any) -> bool:
        """Whether an array, or anything in nested lists, is hidden from NumPy."""

    @abstractmethod
    def plain(self, value: Any) -> Any:
        """Return an array that does not vary, or nested lists of them, as NumPy's own."""

    @abstractmethod
    def unlocated(self, x: Array) -> Array:
        """Return `x` without its derivative, for a comparison on which no step need land.

        Such a comparison joins two formulas of one smooth function.
        """

    @abstractmethod
    def rearranged(self, move: Callable[..., Any], *arrays: Any) -> Any:
        """Apply `move`, which only copies entries about, to the arrays in their common dtype.

        It is called on NumPy arrays of labels, and returns one such array or a sequence of them.
        """

    @abstractmethod
    def reduce_rows(self, ufunc: np.ufunc, rows: Array) -> Array:
        """Reduce shape (..., n) to (...) by `np.add`, `multiply`, `maximum` or `minimum`."""

    @abstractmethod
    def sum_into_bins(self, terms: Array, bins: Any, count: int) -> Array:
        """Return `count` sums, each of the `terms`, shape (n,), whose constant bin is its own."""

    @abstractmethod
    def look_up(self, table: Array, keys: Array) -> Array:
        """Return `table[keys]`, for integer keys that are known to be in `range(len(table))`."""

    @abstractmethod
    def solve_systems(self, a: Array, b: Array) -> Array:
        """Return the `x` for which `a @ x` is `b`, for shapes (count, n, n) and (count, n, m)."""

    @abstractmethod
    def fourier(self, x: Array) -> Array:
        """Return the discrete Fourier transform along the last axis, without any scaling."""

    @abstractmethod
    def forbid(self, condition: Array, message: str) -> None:
        """Make it an error of the model's if any entry of `condition` is true."""
