"""Formulas for the layers of `torch.nn`. Channels lie along axis 1, after the batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from rkadjoint_torch._recorder.algebra import einsum, linear
from rkadjoint_torch._recorder.entrywise import sigmoid
from rkadjoint_torch._recorder.formulas import TorchFormula, as_formulas, require
from rkadjoint_torch._recorder.ledger import active_ledger
from rkadjoint_torch._recorder.reductions import Dims, mean

# Normalising


def _scaled(x: Any, weight: Any, bias: Any, shape: Sequence[int]) -> Any:
    """Apply a layer's weight and bias, if it has them, once they are given this shape."""
    if weight is not None:
        x = x * np.reshape(weight, tuple(shape))
    if bias is not None:
        x = x + np.reshape(bias, tuple(shape))
    return x


def _by_channel(x: Any) -> tuple[int, ...]:
    """The shape in which a vector has an entry for each channel of `x`."""
    return (-1, *[1] * (x.ndim - 2))


def _last_axes(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def _standardised(x: Any, dim: Dims, eps: float) -> Any:
    centred = x - mean(x, dim, keepdim=True)
    return centred / np.sqrt(mean(centred * centred, dim, keepdim=True) + eps)


def _layer_norm(
    x: Any, shape: Sequence[int], weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Any:
    return _scaled(_standardised(x, _last_axes(len(shape)), eps), weight, bias, shape)


def _rms_norm(x: Any, shape: Sequence[int], weight: Any = None, eps: float | None = None) -> Any:
    if eps is None:
        eps = np.finfo(active_ledger.get().tape.dtype).eps
    size = np.sqrt(mean(x * x, _last_axes(len(shape)), keepdim=True) + eps)
    return _scaled(x / size, weight, None, shape)


def _group_norm(
    x: Any, groups: int, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Any:
    grouped = _standardised(np.reshape(x, (x.shape[0], groups, -1)), -1, eps)
    return _scaled(np.reshape(grouped, x.shape), weight, bias, _by_channel(x))


def _batch_norm(
    x: Any, centre: Any, variance: Any, *, weight: Any, bias: Any, training: bool, **options: Any
) -> Any:
    require(not training, "batch norm in training")
    shape = _by_channel(x)
    spread = np.sqrt(np.reshape(variance, shape) + options["eps"])
    return _scaled((x - np.reshape(centre, shape)) / spread, weight, bias, shape)


# Other layers


def _convolution(
    x: Any,
    weight: Any,
    bias: Any = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Any:
    """A convolution, as a linear layer on the windows of `x`.

    Args:
        x: Of shape `(..., inputs, *space)`. The result is `(..., outputs, *positions)`.
        weight: Of shape `(outputs, inputs, *kernel)`.
    """
    require(groups == 1, "a convolution in groups")
    ledger = active_ledger.get()
    kernel = weight.shape[2:]
    axes = len(kernel)
    strides = np.broadcast_to(stride, axes).tolist()
    dilations = np.broadcast_to(dilation, axes).tolist()
    spans = [step * (size - 1) + 1 for step, size in zip(dilations, kernel, strict=True)]
    margins = [(0, 0)] * (x.ndim - axes) + _margins(padding, spans)
    padded = ledger.ids_of_array(np.pad(x, margins))

    # The windows have the shape (..., inputs, *positions, *kernel).
    windows: Any = sliding_window_view(padded, spans, _last_axes(axes))  # type: ignore[call-overload]
    windows = windows[..., *(slice(None, None, step) for step in (*strides, *dilations))]
    ledger.tape.require_room(windows.size * len(weight))
    # The inputs join the kernel, in one last axis.
    windows = np.moveaxis(windows, -2 * axes - 1, -axes - 1)
    rows = ledger.array(windows.reshape(*windows.shape[: -axes - 1], -1))
    result = linear(rows, np.reshape(weight, (len(weight), -1)), bias)
    return np.moveaxis(result, -1, -axes - 1)


def _margins(padding: Any, spans: list[int]) -> list[tuple[int, int]]:
    """The zeros before and after each axis of space, for windows of these spans."""
    if padding == "same":
        return [((span - 1) // 2, span // 2) for span in spans]
    widths = np.broadcast_to(0 if padding == "valid" else padding, len(spans)).tolist()
    return [(width, width) for width in widths]


def _bilinear(left: Any, right: Any, weight: Any, bias: Any = None) -> Any:
    product = einsum("...i,oij,...j->...o", left, weight, right)
    return product if bias is None else product + bias


def _gru_cell(
    x: Any, state: Any, x_weight: Any, state_weight: Any, x_bias: Any = None, state_bias: Any = None
) -> Any:
    x_reset, x_update, x_new = np.split(linear(x, x_weight, x_bias), 3, -1)
    own_reset, own_update, own_new = np.split(linear(state, state_weight, state_bias), 3, -1)
    reset = sigmoid(x_reset + own_reset)
    update = sigmoid(x_update + own_update)
    candidate = np.tanh(x_new + reset * own_new)
    return candidate + update * (state - candidate)


LAYERS = as_formulas(
    {
        "conv1d conv2d": _convolution,
        "layer_norm": _layer_norm,
        "group_norm": _group_norm,
        "rms_norm": _rms_norm,
        "bilinear": _bilinear,
        "gru_cell": _gru_cell,
    }
) | {torch.nn.functional.batch_norm: TorchFormula(_batch_norm)}
