"""Checks of options that are a name, a whole number or a flag."""

from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

Choice = TypeVar("Choice", bound=str)


def one_of(name: str, value: Any, choices: Collection[Choice]) -> Choice:
    """The option `name`, which must be one of the `choices`."""
    for choice in choices:
        if isinstance(value, str) and value == choice:
            return choice
    raise ValueError(f"{name} is {value!r}. Give one of {', '.join(map(repr, choices))}.")


def positive_integer(name: str, value: Any) -> int:
    """The option `name`, which must be a whole number from 1 up."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} is {value!r}. Give a whole number.")
    if int(value) < 1:
        raise ValueError(f"{name} is {value}. Give a positive number.")
    return int(value)


def flag(given: Mapping[str, Any], name: str, default: bool) -> bool:
    """The option `name`, which must be True, False or absent."""
    value = given.get(name)
    if value is None:
        return default
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}. Give True or False.")
    return bool(value)
