"""What the recorder must know of real tensors, and of the state that PyTorch is in."""

import sys
from contextlib import nullcontext
from math import prod
from typing import Any

import torch
from torch._functorch.pyfunctorch import VmapInterpreter, retrieve_all_functorch_interpreters
from torch.func import debug_unwrap

from rkadjoint_torch._recorder.dtypes import RECORDED
from rkadjoint_torch._transforms import has_tangent, is_wrapped, under_transforms

IS_RANDOM = "it draws random numbers. Draw them beforehand, or put its modules in eval mode."
WRITES_OUTSIDE = (
    "it writes into a tensor that it did not make, such as a statistic or an argument. Make a "
    "new one inside the model, with torch.zeros or clone."
)
KEEPS_STATE = (
    "it keeps state from one call to the next. Keep such values in local variables, and compute "
    "any log afterwards from sol.ys."
)


def mapped_members() -> int:
    """How many members the `vmap`s around the caller have together. PyTorch keeps that private."""
    transforms = retrieve_all_functorch_interpreters() if under_transforms() else []
    return prod(x.batch_size() for x in transforms if isinstance(x, VmapInterpreter))


def oddity(tensor: torch.Tensor) -> str | None:
    """Why the tape cannot hold it."""
    if type(tensor) not in (torch.Tensor, torch.nn.Parameter):
        return f"it computes with a {type(tensor).__name__}. Use plain tensors."
    if not tensor.is_cpu:
        return f"it computes on {tensor.device}, and the native engine on the CPU."
    if tensor.layout is not torch.strided or tensor.is_nested:
        return "it computes with a sparse or nested tensor. Use dense ones."
    if tensor.dtype not in RECORDED:
        return f"it computes in {tensor.dtype}. Use float32 or float64."
    if not tensor.is_floating_point() and debug_unwrap(tensor).ndim > tensor.ndim:
        return "it is mapped over integers. Give them as floats."
    return None


def has_derivative(tensor: torch.Tensor) -> bool:
    """Whether it may have one, whatever the grad mode, or differs between members."""
    if not tensor.is_floating_point():
        return False
    return tensor.requires_grad or is_wrapped(tensor) or has_tangent(tensor)


def uncompiled() -> Any:
    """A context in which the compiled parts of a model run as Python, and so can be watched."""
    in_use = "torch._dynamo" in sys.modules and not torch.compiler.is_compiling()
    return torch.compiler.set_stance("force_eager") if in_use else nullcontext()
