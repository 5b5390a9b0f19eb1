"""A stand-in for SciPy's sparse matrices, whose own code cannot read an emulated array."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple, Self

import numpy as np

from rkadjoint_native._record.emulation.class_like import class_like

_FORMATS = ("csr", "csc", "coo", "dia")
_CLASSES = frozenset(f"{name}_{kind}" for name in _FORMATS for kind in ("matrix", "array"))
_PLACE_THEIR_ENTRIES = _CLASSES | {"diags", "diags_array", "spdiags"}
"""The makers that put each number of their first argument somewhere in the matrix, unchanged."""
_CONVERSIONS = frozenset({"asformat", "copy", *(f"to{name}" for name in _FORMATS)})


class _LinearMap(NamedTuple):
    """A matrix that varies, known by what it does to a vector or to columns."""

    times: Callable[[Any], Any]
    transposed_times: Callable[[Any], Any]


def _scipy() -> Any:
    """Return `scipy.sparse`, or None if it is not imported, and so no model holds its matrices."""
    return sys.modules.get("scipy.sparse")


def _of_constants(name: str) -> Callable[..., Any]:
    """Make a method that is SciPy's own, and so takes only matrices that do not vary."""
    return lambda self, *others: self.call(getattr(self.constant(), name), others, {})


class Sparse(ABC):
    """A stand-in for the sparse `matrix`, which can multiply an emulated array.

    Given an `operator`, it stands for a matrix whose entries vary, and takes from `matrix` only the
    shape and the class. A subclass supplies the four abstract functions for one kind of array.
    """

    __array_ufunc__ = None

    def __init__(self, matrix: Any, operator: _LinearMap | None = None) -> None:
        self._matrix = matrix
        self._operator = operator

    @staticmethod
    @abstractmethod
    def varies(value: Any) -> bool:
        """Whether anything in it is hidden from SciPy."""

    @staticmethod
    @abstractmethod
    def plain(value: Any) -> Any:
        """Return an array that does not vary in the form that SciPy takes."""

    @staticmethod
    @abstractmethod
    def lift(value: Any) -> Any:
        """Return a dense result of SciPy's in the form that the model takes."""

    @staticmethod
    @abstractmethod
    def product(matrix: Any, x: Any) -> Any:
        """Multiply a constant sparse matrix, shape (m, n), by `x`, shape (n,) or (n, k)."""

    @staticmethod
    def takes(value: Any) -> bool:
        """Whether it is a sparse matrix that this class can stand for."""
        return _scipy() is not None and _scipy().issparse(value) and value.ndim == 2

    @staticmethod
    def is_maker(function: Any) -> bool:
        """Whether it is a function or a class of SciPy's to be called through `maker`."""
        home = getattr(function, "__module__", None) or ""
        is_function = type(function) is FunctionType
        return home.startswith("scipy.sparse._") and (is_function or function.__name__ in _CLASSES)

    @classmethod
    def maker(cls, function: Any) -> Any:
        """Return the stand-in for a function or a class that makes sparse matrices."""

        def make(*arguments: Any, **options: Any) -> Any:
            return cls.call(function, arguments, options)

        return class_like(function, make) if isinstance(function, type) else make

    @classmethod
    def call(cls, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        """Call a function or a method of `scipy.sparse`, and return a stand-in for its result."""
        if arguments and function.__name__ in _PLACE_THEIR_ENTRIES and cls.varies(arguments[0]):
            return cls._of_entries(function, *arguments, **options)
        options = {name: cls._real(value) for name, value in options.items()}
        result = function(*map(cls._real, arguments), **options)
        return cls(result) if cls.takes(result) else cls.lift(result)

    @classmethod
    def _real(cls, value: Any) -> Any:
        """Return an argument that does not vary in the form that SciPy takes."""
        if type(value) in (tuple, list):
            return type(value)(map(cls._real, value))
        return value.constant() if isinstance(value, Sparse) else cls.plain(value)

    @classmethod
    def _of_entries(cls, function: Any, given: Any, *arguments: Any, **options: Any) -> Self:
        """Make a matrix of entries that vary. SciPy shows where each goes by placing 1, 2, ..."""
        parts: list[Any] = []

        def numbered(value: Any) -> Any:
            if type(value) in (tuple, list):
                return [numbered(item) for item in value]
            first = 1.0 + sum(part.size for part in parts)
            parts.append(np.ravel(value))
            return first + np.arange(parts[-1].size).reshape(np.shape(value))

        if function.__name__ in _CLASSES and type(given) is tuple:
            given = np.array(numbered(given[0])), *cls._real(given[1:])
            if type(given[1]) is tuple:
                # Another format would add up the numbers of entries that share a place.
                function = getattr(_scipy(), "coo" + function.__name__[3:])
        else:
            given = numbered(given)
        pattern = function(given, *cls._real(arguments), **options).tocoo()
        entries = np.concatenate(parts)[pattern.data.astype(int) - 1]
        count = pattern.nnz

        def times(into: Any, source: Any, size: int) -> Callable[[Any], Any]:
            sums = _scipy().csr_array((np.ones(count), (into, np.arange(count))), (size, count))
            return lambda x: cls.product(sums, (entries * x[source].T).T)

        rows, columns = pattern.shape
        forward = times(pattern.row, pattern.col, rows)
        transposed = times(pattern.col, pattern.row, columns)
        return cls(pattern, _LinearMap(forward, transposed))

    def constant(self) -> Any:
        """Return SciPy's own matrix. It is an error if the entries vary."""
        if self._operator is not None:
            raise TypeError(
                "A sparse matrix that varies can only be scaled, added, transposed and multiplied. "
                "Write that step with dense arrays."
            )
        return self._matrix

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "dtype") or name.startswith("__"):
            return getattr(self._matrix, name)
        if self._operator and name in _CONVERSIONS:
            return lambda *_, **__: self
        if self._operator and name == "toarray":
            return lambda: self.dot(np.eye(self.shape[1]))
        found = getattr(self.constant(), name)
        if not callable(found):
            return found
        return lambda *arguments, **options: self.call(found, arguments, options)

    def transpose(self) -> Self:
        """Return the transposed matrix."""
        if self._operator is None:
            return type(self)(self._matrix.T)
        transposed = _LinearMap(self._operator.transposed_times, self._operator.times)
        return type(self)(self._matrix.T, transposed)

    T = property(transpose)

    def _varying(self, times: Any, transposed_times: Any, columns: int | None = None) -> Self:
        """Make a matrix that varies, of this one's class and shape, or with other `columns`."""
        like = self._matrix
        if columns is not None:
            make = _scipy().coo_matrix if _scipy().isspmatrix(like) else _scipy().coo_array
            like = make((like.shape[0], columns))
        return type(self)(like, _LinearMap(times, transposed_times))

    def dot(self, other: Any) -> Any:
        """Multiply by a vector, a dense matrix or another sparse one."""
        if not isinstance(other, Sparse):
            other = np.stack(other) if type(other) in (tuple, list) else other
            if other.shape[0] != self.shape[1]:
                raise ValueError(f"Shapes {self.shape} and {other.shape} do not fit in a product.")
            if self._operator is None:
                return self.product(self._matrix, other)
            return self._operator.times(other)
        if not (self._operator or other._operator):
            return type(self)(self._matrix @ other._matrix)
        return self._varying(
            lambda x: self.dot(other.dot(x)), lambda x: other.T.dot(self.T.dot(x)), other.shape[1]
        )

    __matmul__ = dot

    def __rmatmul__(self, other: Any) -> Any:
        return self.T.dot(other.T).T

    def _times(self, other: Any, name: str, product: Callable[[Any], Any]) -> Any:
        """Apply `*`, which scales by a number, and for SciPy's older classes is the `product`."""
        if isinstance(other, Sparse) or np.ndim(other):
            is_matrix = _scipy().isspmatrix(self._matrix)
            return product(other) if is_matrix else _of_constants(name)(self, other)
        if not (self._operator or self.varies(other)):
            return _of_constants(name)(self, other)
        return self._varying(lambda x: other * self.dot(x), lambda x: other * self.T.dot(x))

    def __mul__(self, other: Any) -> Any:
        return self._times(other, "__mul__", self.dot)

    def __rmul__(self, other: Any) -> Any:
        return self._times(other, "__rmul__", self.__rmatmul__)

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __neg__(self) -> Any:
        return self * -1

    def __add__(self, other: Any) -> Any:
        if not (isinstance(other, Sparse) and (self._operator or other._operator)):
            return _of_constants("__add__")(self, other)
        return self._varying(
            lambda x: self.dot(x) + other.dot(x), lambda x: self.T.dot(x) + other.T.dot(x)
        )

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __radd__(self, other: Any) -> Any:
        # `sum` starts from zero.
        return self if type(other) is int and not other else self + other

    __rsub__ = _of_constants("__rsub__")
    __getitem__ = _of_constants("__getitem__")
    __pow__ = _of_constants("__pow__")
