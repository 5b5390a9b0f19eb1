"""The arrays from inside `f` that a compiled solve keeps, so that its sweep need not run `f` again.

An eager solve has them within its pullbacks, which a compiled loop cannot store.
"""

from math import prod
from typing import NamedTuple

from rkadjoint import _memory
from rkadjoint._contract.loops import Loops
from rkadjoint._contract.operation import ArrayType
from rkadjoint._forward.ivp import Ivp
from rkadjoint._methods.method import Step
from rkadjoint._typing import Mask


class Activations(NamedTuple):
    """The `types` of the arrays that are kept at each of the first `stages` of a step."""

    loops: Loops
    types: tuple[ArrayType, ...]
    stages: int

    @staticmethod
    def of(ivp: Ivp, wanted: Mask) -> "Activations | None":
        """Those for pullbacks to the `wanted` parameters, if there are any and a step's fit."""
        loops = ivp.loops
        # With tangents, a first stage may come from another function than the later ones.
        if not (loops.keeps_activations and ivp.method.keeps_pullbacks) or ivp.ode.lifts:
            return None
        # This policy has no budget, and the activations may be far larger than the stages.
        if ivp.options.checkpoints == "stages":
            return None
        f = ivp.f._replace(wanted=wanted)
        _, arrays = loops.shapes_of(lambda: f.with_pullback(ivp.timeline.on_device(0.0), ivp.y0))
        types = tuple(ArrayType(array.shape, array.dtype) for array in arrays)
        activations = Activations(loops, types, ivp.method.deferrable_stages)
        return activations if 0 < activations.step_bytes <= _memory.STAGE_BUDGET else None

    @property
    def step_bytes(self) -> int:
        """The size of those of one step."""
        return self.stages * sum(prod(shape) * dtype.itemsize for shape, dtype in self.types)

    def in_record(self, taken: Step) -> Step:
        """The step with those that its adjoint reads, which are zeros if it has none."""
        if taken.pullbacks is None:
            blank = tuple(self.loops.zeros(shape, dtype) for shape, dtype in self.types)
            return taken._replace(pullbacks=(blank,) * self.stages)
        return taken._replace(pullbacks=taken.pullbacks[: self.stages])
