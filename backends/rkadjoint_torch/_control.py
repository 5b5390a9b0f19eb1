"""Eager loops over tensors, whose steps are plain PyTorch or compiled one by one."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from math import prod
from threading import Lock
from typing import Any

import numpy as np
import torch

from rkadjoint._adapters import trees
from rkadjoint._adapters.control import Control, Function
from rkadjoint._adapters.rows import Rows, Weights
from rkadjoint._typing import Array, Arrays, Namespace
from rkadjoint_torch import _replay

KEPT_KERNELS = 32
FEW = 4096
HUGE = 2**22
"""From this many bytes NumPy asks for huge pages, which are far quicker to touch at first."""


class FewRows:
    """Rows so short that summing them all, zeros included, is quicker than slicing some out."""

    __slots__ = ("_columns", "_control", "_matrix", "_rows")

    def __init__(self, control: Control, count: int, like: Array) -> None:
        self._control = control
        self._matrix = like.new_zeros((count, *like.shape))
        self._rows = self._matrix.unbind()
        self._columns = self._matrix.view(count, -1).T

    def put(self, m: int, value: Array) -> "FewRows":
        self._rows[m].copy_(value)
        return self

    def get(self, m: int) -> Array:
        return self._rows[m]

    def combine(self, weights: Weights, m: int, scale: float, base: Array | None) -> Array:
        row, like = weights.whole_rows(self._control)[m], self._rows[0] if base is None else base
        flat = like if like.ndim == 1 else like.reshape(-1)
        total = torch.addmv(flat, self._columns, row, beta=int(base is not None), alpha=scale)
        return total if like.ndim == 1 else total.view(like.shape)

    def stacked(self, xp: Namespace) -> Array:
        return self._matrix


class TorchControl(Control):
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

    def recorded(self, function: Function, first: Arrays, second: Arrays) -> Any:
        return _replay.recorded(function, first, second)

    def contract(self, weights: Array, matrix: Array, scale: float, base: Array | None) -> Array:
        if base is None:
            return torch.addmv(matrix[0], matrix.T, weights, beta=0, alpha=scale)
        return torch.addmv(base, matrix.T, weights, alpha=scale)


class CompiledControl(TorchControl):
    fixed_shapes = True
    keeps_pullbacks = False

    def __init__(self, adapter: Any, dtype: Any, device: Any) -> None:
        super().__init__(adapter, dtype, device)
        self._eager = TorchControl(adapter, dtype, device)
        self._kernels: OrderedDict[Hashable, dict[Hashable, Any]] = OrderedDict()
        self._lock = Lock()

    def rows(self, count: int, like: Array) -> Rows:
        return self.items(count, like)

    def recorded(self, function: Function, first: Arrays, second: Arrays) -> None:
        return None

    def compact(self) -> Control:
        return self._eager

    def fuse(self, key: Callable[[], Hashable], kernel: Function) -> Any:
        with self._lock:
            name = key()
            self._kernels[name] = variants = self._kernels.pop(name, {})
            if len(self._kernels) > KEPT_KERNELS:
                self._kernels.popitem(last=False)

        def fused(*arguments: Any) -> Any:
            leaves, tree = trees.flatten(arguments)
            tensors = [self._as_tensor(leaf) for leaf in leaves if not isinstance(leaf, bool)]
            layout = (
                tree,
                *[
                    leaf if isinstance(leaf, bool) else getattr(leaf, "shape", ())
                    for leaf in leaves
                ],
            )
            if layout not in variants:
                with self._lock:
                    variants[layout] = _compile(kernel, tree, leaves, tensors)
            if variants[layout] is None:
                return kernel(*arguments)
            compiled, result_tree = variants[layout]
            return result_tree.unflatten(compiled(*tensors))

        return fused

    def _as_tensor(self, leaf: Any) -> torch.Tensor:
        return (
            leaf.contiguous()
            if isinstance(leaf, torch.Tensor)
            else self.to_device(leaf, self.real_dtype)
        )


def _compile(
    kernel: Callable[..., Any], tree: trees.Tree, leaves: list[Any], tensors: list[torch.Tensor]
) -> Any:
    """The kernel as compiled code and the tree of its results, or None if `f` branches."""
    from torch.fx.experimental.proxy_tensor import make_fx

    result_trees = []

    def flat_kernel(*flat: torch.Tensor) -> list[torch.Tensor]:
        rest = iter(flat)
        results, result_tree = trees.flatten(
            kernel(*tree.unflatten(x if isinstance(x, bool) else next(rest) for x in leaves))
        )
        result_trees.append(result_tree)
        return results

    try:
        # Tracing first turns autograd's backward passes into plain operations.
        graph = make_fx(flat_kernel)(*[tensor.clone() for tensor in tensors])
    except RuntimeError:
        return None
    # A bare function costs less a call than a module does.
    forward = type(graph).forward
    compiled = torch.compile(
        forward, fullgraph=True, dynamic=False, options={"size_asserts": False}
    )
    return partial(compiled, graph), result_trees[0]
