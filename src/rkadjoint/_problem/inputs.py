"""The inputs of a solve by name. Only a framework sees them as a flat tuple of operands."""

from typing import NamedTuple

from rkadjoint._typing import Array, Arrays, Mask


class Inputs(NamedTuple):
    """The first three may be NumPy's. As derivatives, they are None where there is none."""

    settings: Array
    """The numeric options. They are data, so that changing one compiles nothing."""
    times: Array
    """`t0`, `t_eval`, `t1`."""
    jumps: Array
    """The times of `jumps`, then those of each `Scheduled`."""
    y0: Array
    params: Arrays
    """The ODE's, then anything that only a cost closes over."""

    @staticmethod
    def of(operands: Arrays) -> "Inputs":
        settings, times, jumps, y0, *params = operands
        return Inputs(settings, times, jumps, y0, tuple(params))

    def operands(self) -> Arrays:
        return self.settings, self.times, self.jumps, self.y0, *self.params


_FIRST_PARAM = Inputs._fields.index("params")


class Wrt(NamedTuple):
    """The inputs that are differentiated."""

    times: bool = False
    jumps: bool = False
    y0: bool = False
    params: Mask = ()

    @staticmethod
    def of(mask: Mask) -> "Wrt":
        """From positions among the operands."""
        flags = (Inputs._fields.index(name) in mask for name in ("times", "jumps", "y0"))
        return Wrt(*flags, tuple(i - _FIRST_PARAM for i in mask if i >= _FIRST_PARAM))  # type: ignore[arg-type, call-arg]

    def mask(self) -> Mask:
        """Their positions among the operands."""
        named = (i for i, name in enumerate(Inputs._fields[:-1]) if getattr(self, name, False))
        return *named, *(_FIRST_PARAM + i for i in self.params)

    def pick(self, inputs: Inputs) -> Arrays:
        """Those inputs, in order."""
        return selected(inputs.operands(), self.mask())

    def put(self, inputs: Inputs, picked: Arrays) -> Inputs:
        """`inputs`, with others in the place of those."""
        return Inputs.of(replaced(inputs.operands(), self.mask(), picked))

    def named(self, picked: Arrays) -> Inputs:
        """Those alone, with None for the rest."""
        blank = Inputs(None, None, None, None, (None,) * (max(self.params, default=-1) + 1))
        return self.put(blank, picked)


def selected(arrays: Arrays, positions: Mask) -> Arrays:
    return tuple(arrays[i] for i in positions)


def replaced(arrays: Arrays, positions: Mask, new: Arrays) -> Arrays:
    changes = dict(zip(positions, new, strict=True))
    return tuple(changes.get(i, array) for i, array in enumerate(arrays))
