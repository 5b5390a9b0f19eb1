"""Derivatives inside `vmap`, by the transforms of `torch.func`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.autograd.function import BackwardCFunction

from rkadjoint.backend import Adapter, Array, Arrays, Loops, Pullback
from rkadjoint_torch import _graphs
from rkadjoint_torch._lockstep.loops import LockstepLoops
from rkadjoint_torch._lockstep.members import current
from rkadjoint_torch._tangents import somewhere


@contextmanager
def _inside_a_transform() -> Iterator[None]:
    """There, plain autograd cannot reach the members."""
    members = current.get()
    summing, members.summing = members.summing, None
    try:
        yield
    finally:
        members.summing = summing


_ELEMENTARY = frozenset(
    """
    Abs Acos Add Addcdiv Addcmul Addmm Addmv Alias Asin Atan Atan2 Bmm Cat Clamp ClampMax ClampMin
    Clone Convolution Copy CopySlices Cos Cosh Cumsum Div Dot Elu Erf Exp Expand Expm1 Flip Gelu
    Index IndexSelect LeakyRelu Log Log1p Maximum Mean Minimum Mm Mul Mv Neg Permute Pow Reciprocal
    Relu Repeat ReshapeAlias Roll Rsqrt Rsub Select Sigmoid Silu Sin Sinh Slice Softmax Softplus
    Split SplitWithSizes Sqrt Squeeze Stack Sub Sum T Tan Tanh Threshold ToCopy Transpose Unbind
    UnsafeView Unsqueeze View Where Zero AccumulateGrad
    """.split()  # noqa: SIM905
)
"""Operators whose backward is right to any order. The third of layer norm, for one, is not."""


def _require_batchable_backward(value: torch.Tensor, nested: bool) -> None:
    """A user's backward may have no derivative, and PyTorch batches some of its own wrongly."""
    for node in _graphs.graph_of(value):
        name = node.name().rpartition("::")[2].partition("Backward")[0]
        doubtful = isinstance(node, BackwardCFunction) or name.startswith(("Cdist", "Linalg"))
        if doubtful or (nested and name not in _ELEMENTARY):
            raise NotImplementedError(f"{node.name()} is left to a loop over the members.")


class LockstepAdapter(Adapter):
    """For up to `members` members."""

    def __init__(self, host: Adapter, members: int) -> None:
        self.name, self.xp, self.conjugates = host.name, host.xp, host.conjugates
        self.conversions, self.registration = host.conversions, host.registration
        self._members = members

    def owns(self, value: object) -> bool:
        return isinstance(value, torch.Tensor)

    def to_numpy(self, array: Array) -> Any:
        return None if current.get().differs(array) else array.numpy(force=True)

    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        members = current.get()
        summing = members.summing

        def counted(*arguments: Array) -> Array:
            members.depth += 1
            try:
                return function(*arguments)
            finally:
                members.depth -= 1

        def checked(*arguments: Array) -> Array:
            value = counted(*arguments)
            _require_batchable_backward(value, members.depth > 0)
            return value

        with _inside_a_transform():
            if summing:
                return summing.vjp(counted, primals)
            return torch.func.vjp(checked, *primals)[:2]

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        """The pullback of the pullback, since forward mode would ignore `no_grad`."""
        with _inside_a_transform():
            value, pullback = self.vjp(function, *primals)
            transposed = torch.func.vjp(pullback, somewhere(value))[1]
            return value, self.map_lanes(lambda *lane: transposed(lane), *tangents)[0]

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        with _inside_a_transform():
            return torch.func.vmap(lambda *member: function(*member, *shared))(*batched)

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        if lanes[0].shape[0] == 1:
            return tuple(x if x is None else x[None] for x in linear(*[lane[0] for lane in lanes]))
        with _inside_a_transform():
            return torch.func.vmap(linear)(*lanes)

    def loops(self, dtype: Any, device: Any, compile: bool) -> Loops:
        return LockstepLoops(self, dtype, device, self._members)
