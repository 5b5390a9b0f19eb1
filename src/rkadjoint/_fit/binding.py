"""The dict `p` of each experiment, as rows of numbers that a batch can take.

A *setting* maps each name of `p` to a constant or to an `Unknown`. Only the names that a function
reads become operands of the solve. So a parameter of the noise costs the solve nothing, and a
column of text that nobody reads does not split the batch. Every read is noted, and a call in which
one was not foreseen is repeated.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from inspect import signature
from types import FunctionType
from typing import Any

import numpy as np

import rkadjoint
from rkadjoint._fit.numbers import Arrangement, Floats, Indices, as_numeric
from rkadjoint._fit.parameter import Unknown

Setting = Mapping[Any, Any]

EVERY_NAME = object()
"""Noted as read where a function goes through the whole of `p`."""


class WatchedDict(dict[Any, Any]):
    """A dict that adds the keys that are asked of it to a set."""

    def __init__(self, entries: Mapping[Any, Any], read: set[Any]) -> None:
        super().__init__(entries)
        self._read = read

    def __getitem__(self, name: Any) -> Any:
        self._read.add(name)
        return super().__getitem__(name)

    def __missing__(self, name: Any) -> Any:
        error = KeyError(name)
        error.add_note(f"No parameter or constant has that name. p has {list(super().keys())}.")
        raise error

    def __contains__(self, name: Any) -> bool:
        self._read.add(name)
        return super().__contains__(name)

    def get(self, name: Any, default: Any = None) -> Any:
        self._read.add(name)
        return super().get(name, default)

    def pop(self, name: Any, *default: Any) -> Any:
        self._read.add(name)
        return super().pop(name, *default)

    def setdefault(self, name: Any, default: Any = None) -> Any:
        self._read.add(name)
        return super().setdefault(name, default)

    def __iter__(self) -> Iterator[Any]:
        self._read.add(EVERY_NAME)
        return super().__iter__()

    def keys(self) -> Any:
        self._read.add(EVERY_NAME)
        return super().keys()

    def values(self) -> Any:
        self._read.add(EVERY_NAME)
        return super().values()

    def items(self) -> Any:
        self._read.add(EVERY_NAME)
        return super().items()


def plain_p(setting: Setting, values: Floats, read: set[Any]) -> WatchedDict:
    """Return `p` for the linear `values` of the free parameters."""
    entries = {
        name: values[entry.positions] if type(entry) is Unknown else entry
        for name, entry in setting.items()
    }
    return WatchedDict(entries, read)


def names_in(setting: Setting, read: frozenset[Any] | set[Any]) -> list[Any]:
    """Return the names of a setting that were read."""
    return [name for name in setting if name in read or EVERY_NAME in read]


def batch_key(setting: Setting, read: frozenset[Any], keeps_integers: bool) -> Hashable:
    """Return what must be equal in the settings of one batch, of which these names are read.

    Integers that differ within a batch become floats, so to keep them they must be equal too.
    """
    names = names_in(setting, read)
    return frozenset((name, _kind(setting[name], keeps_integers)) for name in names)


def _kind(entry: Any, keeps_integers: bool) -> Hashable:
    """Return the shape of numbers, which may differ within a batch, and anything else itself."""
    numbers = entry.positions if type(entry) is Unknown else as_numeric(entry)
    if numbers is not None:
        is_kept = keeps_integers and type(entry) is not Unknown
        if is_kept and np.asarray(entry).dtype.kind != "f":
            return "integers", numbers.shape, numbers.tobytes()
        return "numbers", numbers.shape
    return ("text", entry) if isinstance(entry, str) else ("object", id(entry))


def function_key(function: Any) -> Hashable:
    """Return a key that is equal for the copies of a function that a loop or a comprehension makes.

    Those have the same code, and the very same variables around it.
    """
    if type(function) is not FunctionType or function.__kwdefaults__ or vars(function):
        return id(function)
    surroundings = function.__globals__, *(function.__closure__ or ()), None
    defaults = function.__defaults__ or ()
    return id(function.__code__), tuple(map(id, (*surroundings, *defaults)))


def accepts(function: Any, count: int) -> bool:
    """Return whether a function can be called with so many arguments, as far as is known."""
    try:
        signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:
        pass
    return True


class Binding:
    """The settings of a batch as two arrays with a row for each: the free and the fixed numbers.

    Attributes:
        positions: Where each free number stands in `x`, of shape `(members, free)`. A member for
            which one is a constant has the position `len(x)` there.
        fixed: The constants that differ between the members, of shape `(members, fixed)`.
    """

    def __init__(
        self, settings: Sequence[Setting], foreseen: frozenset[Any], read: set[Any], guess: Floats
    ) -> None:
        self._read = read
        self._shared = dict(dict.items(plain_p(settings[0], guess, set())))
        free: dict[Any, list[Any]] = {}
        fixed: dict[Any, Floats] = {}
        for name in names_in(settings[0], foreseen):
            entries = [setting[name] for setting in settings]
            if any(type(entry) is Unknown for entry in entries):
                free[name] = entries
            elif as_numeric(entries[0]) is not None and _differ(entries):
                fixed[name] = np.array(entries, float)
        self._free = Arrangement.of({name: self._shared[name] for name in free})
        self._fixed = Arrangement.of({name: self._shared[name] for name in fixed})
        self._sequences = {
            name: type(self._shared[name])
            for name in fixed
            if type(self._shared[name]) in (list, tuple)
        }
        self._shared |= dict.fromkeys([*free, *fixed])

        members = len(settings)
        self.fixed = self._fixed.pack(fixed, (members,))
        self.positions: Indices = np.full((members, self._free.size), len(guess))
        self._in_place_of_free = np.zeros(self.positions.shape)
        for entries, span in zip(free.values(), self._free.spans, strict=True):
            for member, entry in enumerate(entries):
                if type(entry) is Unknown:
                    self.positions[member, span] = entry.positions.ravel()
                else:
                    self._in_place_of_free[member, span] = np.ravel(entry)

    def free(self, values: Floats) -> Floats:
        """Return the free numbers, of shape `(members, free)`, from the linear values of `x`."""
        return np.append(values, 0.0)[self.positions] + self._in_place_of_free

    def plain_p(self, free: Floats, fixed: Floats) -> WatchedDict:
        """Return the `p` of one member."""
        return self.p(self._shared, {"free": free, "fixed": fixed})

    def p(self, shared: Mapping[Any, Any], operands: Mapping[str, Any]) -> WatchedDict:
        """Return the `p` of one member from its operands, which may be being recorded."""
        entries = dict(shared)
        entries |= self._free.unpack_recorded(operands.get("free"))
        entries |= self._fixed.unpack_recorded(operands.get("fixed"))
        for name, kind in self._sequences.items():
            entries[name] = kind(entries[name])
        return WatchedDict(entries, self._read)

    def bind(self, caller: Callable[..., Any], function: Any) -> Callable[..., Any]:
        """Return `caller(function, make_p, ...)` as a function of its other arguments.

        It is recorded once. The recorder looks into a `partial`, and so finds the user's function
        and constants there as it would if they were passed to the solve directly.
        """
        return rkadjoint.jit(partial(caller, function, partial(self.p, self._shared)))


def _differ(entries: list[Any]) -> bool:
    first = entries[0]
    return not all(entry is first or np.array_equal(entry, first) for entry in entries)
