"""A sparse tensor as its values, which are differentiated, and its pattern, which is constant."""

import torch
from torch import Tensor


def values_of(tensor: Tensor) -> Tensor:
    """A dense tensor is its own."""
    if tensor.layout is torch.strided:
        return tensor
    return (tensor.coalesce() if tensor.is_sparse else tensor).values()


class Pattern:
    def __init__(self, tensor: Tensor) -> None:
        tensor = tensor.detach().coalesce() if tensor.is_sparse else tensor.detach()
        self.layout, self.shape, self.ndim = tensor.layout, tensor.shape, tensor.values().ndim
        self.indices: tuple[Tensor, ...]
        if tensor.is_sparse:
            self.indices = (tensor.indices(),)
        elif tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
            self.indices = tensor.crow_indices(), tensor.col_indices()
        else:
            self.indices = tensor.ccol_indices(), tensor.row_indices()

    def filled(self, values: Tensor) -> Tensor:
        """Leading axes of `values`, such as those of a derivative, lead the result too."""
        if values.ndim > self.ndim:
            return torch.stack([self.filled(member).to_sparse_coo() for member in values])
        if self.layout is torch.sparse_coo:
            return torch.sparse_coo_tensor(
                self.indices[0], values, self.shape, is_coalesced=True, check_invariants=False
            )
        compressed, plain = self.indices
        return torch.sparse_compressed_tensor(
            compressed, plain, values, self.shape, layout=self.layout, check_invariants=False
        )
