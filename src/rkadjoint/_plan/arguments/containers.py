"""Numbers in the containers that files and tables deliver them in.

pandas is never imported here. A program that holds one of its objects has imported it already.
"""

import sys
from numbers import Complex
from typing import Any

import numpy as np


def is_series(value: object) -> bool:
    """Whether `value` is a pandas Series."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series)


def is_data_frame(value: object) -> bool:
    """Whether `value` is a pandas DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def by_position(value: Any) -> Any:
    """The values of a Series or a DataFrame without their labels. Anything else stays as it is."""
    if is_series(value) or is_data_frame(value):
        return in_machine_form(value.to_numpy())
    return value


def in_machine_form(value: Any) -> Any:
    """An array of numbers in the machine's own byte order, and not as Python objects.

    Anything else stays as it is.
    """
    if not isinstance(value, np.ndarray):
        return value
    if not value.dtype.isnative:
        return value.astype(value.dtype.newbyteorder("="))
    is_plain_objects = value.dtype == object and type(value) is np.ndarray
    if is_plain_objects and value.size and all(isinstance(x, Complex) for x in value.flat):
        numbers = np.array(value.tolist())
        # Fractions, and integers beyond 64 bits, are still objects.
        return numbers.astype(float) if numbers.dtype == object else numbers
    return value


def as_plain_numbers(name: str, value: Any) -> Any:
    """The argument `name`, of which only the numbers matter, without any container of theirs."""
    value = in_machine_form(by_position(value))
    if not isinstance(value, np.ndarray) or type(value) is np.ndarray:
        return value
    if np.ma.is_masked(value):
        raise ValueError(f"{name} holds a masked entry, which has no value. Fill it, or drop it.")
    return np.asarray(value)
