"""What the recorder cannot take, and the reasons that several of its parts give.

A reason is a sentence about "it", the model.
"""

import torch
from torch import Tensor

from rkadjoint_torch._transforms import has_tangent, is_mapped, is_wrapped

IS_RANDOM = "it draws random numbers. Draw them beforehand, or put its modules in eval mode."
WRITES_OUTSIDE = (
    "it writes into a tensor that it did not make, such as a statistic or an argument. Make a "
    "new one inside the model, with torch.zeros or clone."
)
KEEPS_STATE = (
    "it keeps state from one call to the next. Keep such values in local variables, and compute "
    "any log afterwards from sol.ys."
)
OUT_OF_SIGHT = (
    "it runs an operator where that cannot be recorded: in TorchScript, an extension or a "
    "transform of torch.func. Call PyTorch's functions directly."
)
CUTS_THE_GRADIENT = (
    "it passes a tensor that has a gradient through torch.tensor, NumPy or a Python number. Use "
    "PyTorch's functions, and build the result with torch.stack."
)
UNDER_AUTOCAST = "it runs under autocast."

RECORDED_DTYPES = frozenset(
    {torch.float64, torch.float32, torch.int64, torch.int32, torch.uint8, torch.bool}
)


def why_not_recordable(tensor: Tensor) -> str | None:
    """The reason why the tape cannot hold a real tensor, or None if it can."""
    if type(tensor) not in (Tensor, torch.nn.Parameter):
        return f"it computes with a {type(tensor).__name__}. Use plain tensors."
    if not tensor.is_cpu:
        return f"it computes on {tensor.device}, and the native engine on the CPU."
    if tensor.layout is not torch.strided or tensor.is_nested:
        return "it computes with a sparse or nested tensor. Use dense ones."
    if tensor.dtype not in RECORDED_DTYPES:
        return f"it computes in {tensor.dtype}. Use float32 or float64."
    if not tensor.is_floating_point() and is_mapped(tensor):
        return "it is mapped over integers. Give them as floats."
    return None


def has_derivative(tensor: Tensor) -> bool:
    """Whether a real tensor must not be recorded as a constant.

    It may then have a derivative, whatever the grad mode, or differ between members.
    """
    if not tensor.is_floating_point():
        return False
    return tensor.requires_grad or is_wrapped(tensor) or has_tangent(tensor)
