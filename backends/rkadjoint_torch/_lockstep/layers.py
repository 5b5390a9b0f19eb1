"""A linear layer that the members share, as one fused product. `vmap` would take it apart."""

import torch
from torch import Tensor

from rkadjoint_torch._lockstep.members import current_members
from rkadjoint_torch._transforms import is_wrapped

LINEAR = torch.nn.functional.linear


def fused_linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Compute `LINEAR(x, weight, bias)`, for all members at once if only `x` differs among them."""
    members = current_members.get(None)
    if members is not None and type(x) is Tensor and x.ndim > 0 and members.differs(x):
        are_shared = not is_wrapped(weight) and (bias is None or not is_wrapped(bias))
        if are_shared:
            whole = LINEAR(members.whole(x), weight, bias)
            # If this is wrapped there is a further transform, which has to see the operation.
            if not is_wrapped(whole):
                return members.each(whole)
    return LINEAR(x, weight, bias)
