"""Formulas for the layers of `torch.nn`."""

from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from rkadjoint_torch._recorder.algebra import einsum, linear, mean
from rkadjoint_torch._recorder.formulas import Formula, active, as_formulas, require, sigmoid


def _scaled(x: Any, weight: Any, bias: Any, shape: Any) -> Any:
    x = x if weight is None else x * np.reshape(weight, shape)
    return x if bias is None else x + np.reshape(bias, shape)


def _standardised(x: Any, dim: Any, eps: float) -> Any:
    centred = x - mean(x, dim, True)
    return centred / np.sqrt(mean(centred * centred, dim, True) + eps)


def _layer_norm(x: Any, shape: Any, weight: Any = None, bias: Any = None, eps: float = 1e-5) -> Any:
    return _scaled(_standardised(x, list(range(-len(shape), 0)), eps), weight, bias, tuple(shape))


def _group_norm(
    x: Any, groups: int, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Any:
    grouped = _standardised(np.reshape(x, (x.shape[0], groups, -1)), -1, eps)
    return _scaled(np.reshape(grouped, x.shape), weight, bias, (-1, *[1] * (x.ndim - 2)))


def _batch_norm(
    x: Any, centre: Any, variance: Any, *, weight: Any, bias: Any, training: bool, **options: Any
) -> Any:
    require(not training, "batch norm in training")
    shape = -1, *[1] * (x.ndim - 2)
    spread = np.sqrt(np.reshape(variance, shape) + options["eps"])
    return _scaled((x - np.reshape(centre, shape)) / spread, weight, bias, shape)


def _dropout(x: Any, p: float = 0.5, training: bool = True) -> Any:
    require(not training or p == 0, "dropout in training")
    return x


def _convolution(
    x: Any,
    weight: Any,
    bias: Any = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Any:
    recording, kernel = active.get(), weight.shape[2:]
    axes = len(kernel)
    require(groups == 1, "a convolution in groups")
    stride, dilation = (np.broadcast_to(n, axes).tolist() for n in (stride, dilation))
    reach = [step * (size - 1) for step, size in zip(dilation, kernel, strict=True)]
    margins = [(n // 2, n - n // 2) for n in reach]
    if padding != "same":
        margins = [(n, n) for n in np.broadcast_to(0 if padding == "valid" else padding, axes)]
    padded = recording.ids_of_array(np.pad(x, [(0, 0)] * (x.ndim - axes) + margins))
    spans, last = [n + 1 for n in reach], tuple(range(-axes, 0))
    windows: Any = sliding_window_view(padded, spans, last)  # type: ignore[call-overload]
    windows = windows[..., *(slice(None, None, step) for step in (*stride, *dilation))]
    recording.tape.require_room(windows.size * len(weight))
    windows = np.moveaxis(windows, -2 * axes - 1, -axes - 1)
    rows = recording.array(windows.reshape(*windows.shape[: -axes - 1], -1))
    result = linear(rows, np.reshape(weight, (len(weight), -1)), bias)
    return np.moveaxis(result, -1, -axes - 1)


def _rms_norm(x: Any, shape: Any, weight: Any = None, eps: float | None = None) -> Any:
    eps = np.finfo(active.get().tape.dtype).eps if eps is None else eps
    size = np.sqrt(mean(x * x, list(range(-len(shape), 0)), True) + eps)
    return _scaled(x / size, weight, None, tuple(shape))


def _bilinear(left: Any, right: Any, weight: Any, bias: Any = None) -> Any:
    product = einsum("...i,oij,...j->...o", left, weight, right)
    return product if bias is None else product + bias


def _gru_cell(x: Any, state: Any, *parameters: Any) -> Any:
    """The parameters are the weights of the input and of the state, then their biases."""
    given = np.split(linear(x, *parameters[0::2]), 3, -1)
    own = np.split(linear(state, *parameters[1::2]), 3, -1)
    reset, update = sigmoid(given[0] + own[0]), sigmoid(given[1] + own[1])
    candidate = np.tanh(given[2] + reset * own[2])
    return candidate + update * (state - candidate)


LAYERS = as_formulas(
    {
        "conv1d conv2d": _convolution,
        "dropout": _dropout,
        "layer_norm": _layer_norm,
        "group_norm": _group_norm,
        "rms_norm": _rms_norm,
        "bilinear": _bilinear,
        "gru_cell": _gru_cell,
    },
    "floating",
) | {torch.nn.functional.batch_norm: Formula(_batch_norm, "floating")}
