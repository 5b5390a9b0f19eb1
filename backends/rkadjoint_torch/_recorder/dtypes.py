"""The dtype of a result. The tape computes in double precision, but a model may ask."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import torch

from rkadjoint_torch._recorder.stand_ins import tensors_in

RECORDED = frozenset(
    {torch.float64, torch.float32, torch.int64, torch.int32, torch.uint8, torch.bool}
)


def _category(dtype: torch.dtype) -> int:
    return 2 if dtype.is_floating_point else int(dtype != torch.bool)


def promoted(operands: Iterable[Any]) -> torch.dtype:
    """Within a category, tensors with axes come before those without, and those before numbers."""
    tensors = tensors_in(operands)
    dtype = tensors[0].dtype
    if dtype.is_floating_point and all(x.dtype is dtype for x in tensors):
        return dtype
    numbers = {float: torch.get_default_dtype(), int: torch.int64}
    ranked = [(_category(x.dtype), 1 + bool(x.ndim), x.dtype) for x in tensors]
    ranked += [(_category(d), 0, d) for x in operands if (d := numbers.get(_number_type(x)))]
    best = max(entry[:2] for entry in ranked)
    return reduce(torch.promote_types, (entry[2] for entry in ranked if entry[:2] == best))


def _number_type(value: Any) -> Any:
    return float if isinstance(value, float) else type(value)


def of_result(rule: str, operands: Iterable[Any]) -> torch.dtype:
    if rule in ("truth", "index"):
        return torch.bool if rule == "truth" else torch.int64
    dtype = promoted(operands)
    if dtype.is_floating_point or rule == "promoted":
        return dtype
    return torch.int64 if rule == "summed" else torch.get_default_dtype()
