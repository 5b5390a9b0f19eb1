"""A sparse tensor as its values, which are differentiated, and its pattern, which is constant."""

import torch
from torch import Tensor


def values_of(tensor: Tensor) -> Tensor:
    """The stored entries of a sparse tensor, with their graph. A dense tensor is its own."""
    if tensor.layout is torch.strided:
        return tensor
    return _coalesced(tensor).values()


def _coalesced(tensor: Tensor) -> Tensor:
    return tensor.coalesce() if tensor.layout is torch.sparse_coo else tensor


class SparsePattern:
    """The layout, the shape and the indices of a sparse tensor."""

    def __init__(self, tensor: Tensor) -> None:
        tensor = _coalesced(tensor.detach())
        self._layout = tensor.layout
        self._shape = tensor.shape
        self._values_ndim = tensor.values().ndim
        self._indices: tuple[Tensor, ...]
        if tensor.layout is torch.sparse_coo:
            self._indices = (tensor.indices(),)
        elif tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
            self._indices = (tensor.crow_indices(), tensor.col_indices())
        else:
            self._indices = (tensor.ccol_indices(), tensor.row_indices())

    def filled(self, values: Tensor) -> Tensor:
        """Build the sparse tensor that has these values.

        Further leading axes of `values`, such as those of a derivative, lead the result too.
        """
        if values.ndim > self._values_ndim:
            return torch.stack([self.filled(part).to_sparse_coo() for part in values])
        if self._layout is torch.sparse_coo:
            return torch.sparse_coo_tensor(
                self._indices[0],
                values,
                self._shape,
                device=values.device,
                is_coalesced=True,
                check_invariants=False,
            )
        compressed, plain = self._indices
        return torch.sparse_compressed_tensor(
            compressed,
            plain,
            values,
            self._shape,
            layout=self._layout,
            device=values.device,
            check_invariants=False,
        )
