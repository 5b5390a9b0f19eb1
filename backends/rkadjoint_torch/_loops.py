"""Eager loops over tensors."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import torch

from rkadjoint.backend import Array, Loops, Rows, Weights

FEW = 4096
HUGE = 2**22
"""From this many bytes NumPy asks for huge pages, which are far quicker to touch at first."""


class FewRows:
    """Rows so short that summing them all, zeros included, is quicker than slicing some out."""

    __slots__ = ("_columns", "_loops", "_matrix", "_rows")

    def __init__(self, loops: Loops, count: int, like: Array) -> None:
        self._loops = loops
        self._matrix = like.new_zeros((count, *like.shape))
        self._rows = self._matrix.unbind()
        self._columns = self._matrix.view(count, -1).T

    def put(self, m: int, value: Array) -> "FewRows":
        self._rows[m].copy_(value)
        return self

    def get(self, m: int) -> Array:
        return self._rows[m]

    def combine(self, weights: Weights, m: int, scale: float, base: Array | None) -> Array:
        row, like = weights.whole_rows(self._loops)[m], self._rows[0] if base is None else base
        flat = like if like.ndim == 1 else like.reshape(-1)
        total = torch.addmv(flat, self._columns, row, beta=int(base is not None), alpha=scale)
        return total if like.ndim == 1 else total.view(like.shape)

    def stacked(self, xp: Any) -> Array:
        return self._matrix


def lu(matrix: Array) -> Callable[[Array, bool], Array]:
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    return lambda rows, transposed: (
        torch.linalg.lu_solve(factors, pivots, rows.mT, adjoint=transposed).mT
    )


class TorchLoops(Loops):
    lu = staticmethod(lu)

    def __init__(self, adapter: Any, dtype: Any, device: Any) -> None:
        super().__init__(adapter, dtype, device)
        self._on_host = device.type == "cpu"

    def to_device(self, array: Array, dtype: Any) -> Array:
        if isinstance(array, torch.Tensor):
            return array.to(self.device, dtype)
        tensor = torch.from_numpy(np.array(array))
        return tensor if self._on_host and tensor.dtype == dtype else tensor.to(self.device, dtype)

    def empty(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        dtype = dtype or self.dtype
        size = prod(shape) * dtype.itemsize
        if size < HUGE or not self._on_host:
            return torch.empty(shape, dtype=dtype, device=self.device)
        return torch.from_numpy(np.empty(size, np.uint8)).view(dtype).view(shape)

    def rows(self, count: int, like: Array) -> Rows:
        return FewRows(self, count, like) if like.numel() <= FEW else super().rows(count, like)

    def contract(self, weights: Array, matrix: Array, scale: float, base: Array | None) -> Array:
        if base is None:
            return torch.addmv(matrix[0], matrix.T, weights, beta=0, alpha=scale)
        return torch.addmv(base, matrix.T, weights, alpha=scale)
