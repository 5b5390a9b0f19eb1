"""Turning autocast on for the model, and off for the solver's own sums."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import TypeAlias

import torch

AutocastDtypes: TypeAlias = dict[str, torch.dtype]
"""The dtype that autocast converts to, for each type of device on which it is on."""


@cache
def _device_types() -> tuple[str, ...]:
    accelerator = torch.accelerator.current_accelerator()
    return ("cpu",) if accelerator is None else ("cpu", accelerator.type)


def current_autocast() -> AutocastDtypes:
    """The caller's settings."""
    enabled = filter(torch.is_autocast_enabled, _device_types())
    return {device: torch.get_autocast_dtype(device) for device in enabled}


@contextmanager
def autocast(dtypes: AutocastDtypes) -> Iterator[None]:
    """Turn autocast on for the given types of device, and off for the others."""
    with ExitStack() as stack:
        for device in _device_types():
            enabled = device in dtypes
            if enabled or torch.is_autocast_enabled(device):
                # A cast weight that was cached would join the graphs of different stages.
                setting = torch.autocast(device, dtypes.get(device), enabled, cache_enabled=False)
                stack.enter_context(setting)
        yield


def without_autocast() -> AbstractContextManager[None]:
    """A context in which autocast is off on every device."""
    if any(map(torch.is_autocast_enabled, _device_types())):
        return autocast({})
    return nullcontext()
