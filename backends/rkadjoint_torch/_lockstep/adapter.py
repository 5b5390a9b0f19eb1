"""Derivatives inside an ensemble's `vmap`, by the transforms of `torch.func`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from rkadjoint.backend import Adapter, Array, Arrays, Loops, Pullback
from rkadjoint_torch._graphs.nodes import is_custom, nodes_of
from rkadjoint_torch._graphs.pullbacks import apply_to_only_lane
from rkadjoint_torch._graphs.tangents import generic_cotangent
from rkadjoint_torch._lockstep.loops import LockstepLoops
from rkadjoint_torch._lockstep.members import current_members
from rkadjoint_torch._lockstep.summing import current_summing, summing_by

_RIGHT_TO_ANY_ORDER = frozenset(
    """
    Abs Acos Add Addcdiv Addcmul Addmm Addmv Alias Asin Atan Atan2 Bmm Cat Clamp ClampMax ClampMin
    Clone Convolution Copy CopySlices Cos Cosh Cumsum Div Dot Elu Erf Exp Expand Expm1 Flip Gelu
    Index IndexSelect LeakyRelu Log Log1p Maximum Mean Minimum Mm Mul Mv Neg Permute Pow Reciprocal
    Relu Repeat ReshapeAlias Roll Rsqrt Rsub Select Sigmoid Silu Sin Sinh Slice Softmax Softplus
    Split SplitWithSizes Sqrt Squeeze Stack Sub Sum T Tan Tanh Threshold ToCopy Transpose Unbind
    UnsafeView Unsqueeze View Where Zero AccumulateGrad
    """.split()  # noqa: SIM905
)
"""The operators whose backward is right to any order. The third of layer norm, for one, is not."""
_BATCHED_WRONGLY = ("Cdist", "Linalg")
"""How the names of the operators begin whose backward PyTorch may batch wrongly."""


def _require_batchable_backward(value: Tensor, is_nested: bool) -> None:
    """Raise unless the graph of a value can be trusted under `vmap`, and if nested, again."""
    for node in nodes_of(value):
        # A node's name is like `MulBackward0` or `torch::autograd::AccumulateGrad`.
        operator = node.name().rpartition("::")[2].partition("Backward")[0]
        is_doubtful = is_custom(node) or operator.startswith(_BATCHED_WRONGLY)
        if is_doubtful or (is_nested and operator not in _RIGHT_TO_ANY_ORDER):
            raise NotImplementedError(f"{node.name()} is left to a loop over the members.")


def _inside_a_transform() -> AbstractContextManager[None]:
    """A context for a further transform, in which plain autograd cannot reach the members."""
    return summing_by(None)


class LockstepAdapter(Adapter):
    """The adapter that the core runs under for an ensemble of up to so many `members`."""

    def __init__(self, host: Adapter, members: int) -> None:
        self.name = host.name
        self.xp = host.xp
        self.conjugates = host.conjugates
        self.conversions = host.conversions
        self.registration = host.registration
        self._members = members

    def owns(self, value: object) -> bool:
        return isinstance(value, Tensor)

    def to_numpy(self, array: Array) -> Any:
        return None if current_members.get().differs(array) else array.numpy(force=True)

    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        members = current_members.get()
        summing = current_summing.get()

        def one_level_deeper(*arguments: Array) -> Array:
            members.depth += 1
            try:
                return function(*arguments)
            finally:
                members.depth -= 1

        def checked(*arguments: Array) -> Array:
            value = one_level_deeper(*arguments)
            _require_batchable_backward(value, is_nested=members.depth > 0)
            return value

        with _inside_a_transform():
            if summing is not None:
                return summing.vjp(one_level_deeper, primals)
            return torch.func.vjp(checked, *primals)[:2]

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        # This takes the pullback of the pullback, since forward mode would ignore `no_grad`.
        with _inside_a_transform():
            value, pullback = self.vjp(function, *primals)
            pushforward = torch.func.vjp(pullback, generic_cotangent(value))[1]
            (derivative,) = self.map_lanes(lambda *lane: pushforward(lane), *tangents)
        return value, derivative

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        with _inside_a_transform():
            return torch.func.vmap(lambda *member: function(*member, *shared))(*batched)

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        if lanes[0].shape[0] == 1:
            return apply_to_only_lane(linear, lanes)
        with _inside_a_transform():
            return torch.func.vmap(linear)(*lanes)

    def loops(self, dtype: Any, device: Any, compile: bool) -> Loops:
        return LockstepLoops(self, dtype, device, self._members)
