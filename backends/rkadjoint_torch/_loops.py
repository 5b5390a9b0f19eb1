"""Eager loops over tensors, with PyTorch's quickest ways to store, sum and factorise."""

from collections.abc import Callable
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rkadjoint.backend import Adapter, Array, LinearSolver, Loops, Rows, Weights
from rkadjoint_torch import policy


class ShortRows:
    """Rows so short that summing them all, zeros included, is quicker than slicing some out."""

    __slots__ = ("_columns", "_loops", "_matrix", "_rows")

    def __init__(self, loops: Loops, count: int, like: Tensor) -> None:
        self._loops = loops
        self._matrix = like.new_zeros((count, *like.shape))
        self._rows = self._matrix.unbind()
        self._columns = self._matrix.view(count, -1).T

    def put(self, m: int, value: Array) -> "ShortRows":
        self._rows[m].copy_(value)
        return self

    def get(self, m: int) -> Array:
        return self._rows[m]

    def combine(self, weights: Weights, m: int, scale: float, base: Array | None) -> Array:
        row = weights.whole_rows(self._loops)[m]
        # With `beta` zero, `addmv` reads only the shape of its first argument.
        start = self._rows[0] if base is None else base
        beta = 0 if base is None else 1
        if start.ndim == 1:
            return torch.addmv(start, self._columns, row, beta=beta, alpha=scale)
        total = torch.addmv(start.reshape(-1), self._columns, row, beta=beta, alpha=scale)
        return total.view(start.shape)

    def stacked(self, xp: Any) -> Array:
        return self._matrix


class TorchLinearSolver(LinearSolver):
    """Solves the dense systems of the stiff method with PyTorch's LU factors."""

    def lu(self, matrix: Array) -> Callable[[Array, bool], Array]:
        factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)

        def solve(rows: Tensor, transposed: bool) -> Tensor:
            return torch.linalg.lu_solve(factors, pivots, rows.mT, adjoint=transposed).mT

        return solve


class TorchLoops(Loops):
    """Python's loops, for states that are tensors of one dtype on one device."""

    def __init__(self, adapter: Adapter, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(adapter, dtype, device)
        self._on_cpu = device.type == "cpu"

    @cached_property
    def linear_solver(self) -> LinearSolver:
        return TorchLinearSolver(self)

    def to_device(self, array: Array, dtype: Any) -> Array:
        if isinstance(array, Tensor):
            return array.to(self.device, dtype)
        tensor = torch.from_numpy(np.array(array))
        if self._on_cpu and tensor.dtype == dtype:
            return tensor
        return tensor.to(self.device, dtype)

    def empty(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        if dtype is None:
            dtype = self.dtype
        size = prod(shape) * dtype.itemsize
        if self._on_cpu and size >= policy.HUGE_PAGE_BYTES:
            return torch.from_numpy(np.empty(size, np.uint8)).view(dtype).view(shape)
        return torch.empty(shape, dtype=dtype, device=self.device)

    def rows(self, count: int, like: Array) -> Rows:
        if like.numel() <= policy.LONGEST_SHORT_ROW:
            return ShortRows(self, count, like)
        return super().rows(count, like)

    def contract(self, weights: Array, matrix: Array, scale: float, base: Array | None) -> Array:
        if base is None:
            return torch.addmv(matrix[0], matrix.T, weights, beta=0, alpha=scale)
        return torch.addmv(base, matrix.T, weights, alpha=scale)
