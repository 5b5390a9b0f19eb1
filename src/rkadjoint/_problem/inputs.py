"""The inputs of a solve by name. Only a framework sees them as a flat tuple of operands."""

from math import prod
from typing import NamedTuple

from rkadjoint._typing import Array, Arrays, Mask


class Inputs(NamedTuple):
    """The arrays that a solve depends on, or their derivatives, with None where there is none.

    The first three may be NumPy's, whatever the framework.
    """

    settings: Array
    """The numeric options. They are data, so that changing one compiles nothing."""
    times: Array
    """The vector of `t0`, the times of `t_eval`, and `t1`."""
    jumps: Array
    """The times of `jumps`, then those of each `Scheduled`."""
    y0: Array
    """The initial state, of shape `(size,)`."""
    params: Arrays
    """The ODE's parameters, then anything that only a cost closes over."""

    @staticmethod
    def of(operands: Arrays) -> "Inputs":
        """Name the operands."""
        settings, times, jumps, y0, *params = operands
        return Inputs(settings, times, jumps, y0, tuple(params))

    def operands(self) -> Arrays:
        """The inputs as a flat tuple."""
        return self.settings, self.times, self.jumps, self.y0, *self.params


# The positions among the operands.
_TIMES = Inputs._fields.index("times")
_JUMPS = Inputs._fields.index("jumps")
_Y0 = Inputs._fields.index("y0")
_FIRST_PARAM = Inputs._fields.index("params")


class Wrt(NamedTuple):
    """The inputs that are differentiated."""

    times: bool = False
    jumps: bool = False
    y0: bool = False
    params: Mask = ()

    @staticmethod
    def of(mask: Mask) -> "Wrt":
        """Name the inputs at these positions among the operands."""
        params = tuple(i - _FIRST_PARAM for i in mask if i >= _FIRST_PARAM)
        return Wrt(times=_TIMES in mask, jumps=_JUMPS in mask, y0=_Y0 in mask, params=params)

    def mask(self) -> Mask:
        """The positions of the differentiated inputs among the operands."""
        flags = {_TIMES: self.times, _JUMPS: self.jumps, _Y0: self.y0}
        named = [position for position, is_wanted in flags.items() if is_wanted]
        return *named, *(_FIRST_PARAM + i for i in self.params)

    def pick(self, inputs: Inputs) -> Arrays:
        """The differentiated ones among the `inputs`, in order."""
        return selected(inputs.operands(), self.mask())

    def put(self, inputs: Inputs, picked: Arrays) -> Inputs:
        """The `inputs`, with the `picked` arrays in the place of the differentiated ones."""
        return Inputs.of(replaced(inputs.operands(), self.mask(), picked))

    def named(self, picked: Arrays) -> Inputs:
        """The `picked` arrays in the place of the differentiated inputs, and None elsewhere."""
        blank = Inputs(None, None, None, None, (None,) * (max(self.params, default=-1) + 1))
        return self.put(blank, picked)


NETWORK_WEIGHTS = 64
"""The count of parameters from which a model with a matrix among them is taken for a network."""
FLAT_NETWORK_WEIGHTS = 500
"""The number from which any model is."""


def is_network(params: Arrays) -> bool:
    """Whether the parameters look like a network's, for whose training a rough gradient serves."""
    has_matrix = any(len(x.shape) > 1 for x in params)
    count = sum(prod(x.shape) for x in params)
    return count >= (NETWORK_WEIGHTS if has_matrix else FLAT_NETWORK_WEIGHTS)


def selected(arrays: Arrays, positions: Mask) -> Arrays:
    """The arrays at these positions."""
    return tuple(arrays[i] for i in positions)


def replaced(arrays: Arrays, positions: Mask, new: Arrays) -> Arrays:
    """The arrays, with `new` ones at these positions."""
    changes = dict(zip(positions, new, strict=True))
    return tuple(changes.get(i, array) for i, array in enumerate(arrays))
