"""A linear layer that the members share, as one fused product. `vmap` would take it apart."""

from typing import Any

import torch
from torch import Tensor

from rkadjoint_torch._lockstep.members import current
from rkadjoint_torch._transforms import is_wrapped

LINEAR = torch.nn.functional.linear


def linear(x: Any, *weights: Any) -> Tensor:
    members = current.get(None)
    is_batch = members is not None and type(x) is Tensor and members.differs(x) and x.ndim > 0
    if members and is_batch and not any(isinstance(w, Tensor) and is_wrapped(w) for w in weights):
        whole = LINEAR(members.whole(x), *weights)
        # Otherwise there is a further transform, which has to see the operation.
        if not is_wrapped(whole):
            return members.each(whole)
    return LINEAR(x, *weights)
