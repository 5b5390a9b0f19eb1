"""What the recorder must know of real tensors, and of the state that PyTorch is in."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from math import prod
from threading import get_ident
from typing import Any

import torch
from torch._functorch.pyfunctorch import VmapInterpreter, retrieve_all_functorch_interpreters
from torch.autograd import forward_ad
from torch.func import debug_unwrap
from torch.nn.modules.module import register_module_buffer_registration_hook

from rkadjoint_torch._recorder.dtypes import RECORDED
from rkadjoint_torch._transforms import is_wrapped

IS_RANDOM = "it draws random numbers. Draw them beforehand, or put its modules in eval mode."
WRITES_OUTSIDE = (
    "it writes into a tensor that it did not make, such as a statistic or an argument. Make a "
    "new one inside the model, with torch.zeros or clone."
)
KEEPS_STATE = (
    "it keeps state from one call to the next. Keep such values in local variables, and compute "
    "any log afterwards from sol.ys."
)

under_transforms: Callable[[], bool] = torch._C._are_functorch_transforms_active
"""Whether the caller is inside a transform of `torch.func`. PyTorch has no public way to ask."""


def mapped_members() -> int:
    """How many members the `vmap`s around the caller have together. Nor is this public."""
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


def has_tangent(tensor: torch.Tensor) -> bool:
    return forward_ad.unpack_dual(tensor).tangent is not None


def uncompiled() -> Any:
    """A context in which the compiled parts of a model run as Python, and so can be watched."""
    in_use = "torch._dynamo" in sys.modules and not torch.compiler.is_compiling()
    return torch.compiler.set_stance("force_eager") if in_use else nullcontext()


@contextmanager
def on_new_buffer(notify: Callable[[torch.nn.Module, str], Any]) -> Iterator[None]:
    """Before this thread binds a module's buffer, as in `self.calls = self.calls + 1`."""
    thread = get_ident()

    def hook(module: torch.nn.Module, name: str, buffer: Any) -> None:
        if get_ident() == thread:
            notify(module, name)

    with register_module_buffer_registration_hook(hook):
        yield
