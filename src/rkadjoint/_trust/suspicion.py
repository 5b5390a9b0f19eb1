"""The cheap sign that derivatives may be far off, and the memory of false suspicions.

Each step adds an error of about the tolerance. The problem amplifies that as it amplifies a change
of its inputs, which the derivatives themselves measure. So the *suspicion* is

    steps * tolerance * max(1, relative change of the objective per relative change of the inputs)

It is only a bound of a rough kind. Where it is large, a repeat of the computation decides.
"""

from collections import deque
from collections.abc import Hashable
from typing import NamedTuple

from rkadjoint._problem.controllers import NOT_ZERO
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.options import Options
from rkadjoint._typing import Array, Namespace, NumpyArray

SUSPECT = 1e-3
"""The suspicion from which the computation is repeated."""
SUSPECT_IN_NETWORK = 10.0
"""The same for a network, whose training a rough gradient serves."""
FAR_OFF = 0.03
"""The share by which derivatives must differ from their repeat to be doubtful. It lies midway
between an error of 1%, which must give no warning, and one of 10%, which must."""
NOISE = 10.0
"""The tolerances of an objective below which an error of its derivatives does not count."""
MOST_NOISE = 1e-3
"""The most that this may be, as a share of the objective."""
CLEARLY_GOOD = 5e-3
"""The share by which derivatives may differ from their repeat, to vouch for others like them."""
ALIKE = 1.15
"""The factor within which the steps and the suspicion of two solves must lie to be alike."""

DOUBTFUL = (
    "The derivatives are probably off by several percent or more: they change that much with the "
    "tolerances. Tighten rtol and atol, or give error_control='global'; estimate_error=True says "
    "how far off they are. If that does not help, use float64 or a shorter span: the solution may "
    "be chaotic."
)
NOT_FINITE = (
    "Some derivatives are NaN or infinite, although the result is finite. The usual cause is a "
    "root, a power or a norm at zero, an exponential that overflows, or a NaN on the side of a "
    "where that is not taken. Guard the argument itself, as in sqrt(where(x > 0, x, 1e-30)), and "
    "mask missing data before computing with them. engine='native' needs fewer such guards."
)


def can_be_repeated(options: Options, ode: Ode) -> bool:
    """Whether the default check may repeat this solve with other tolerances."""
    is_watched = getattr(options.controller, "observe", None) is not None
    is_pure = ode.first_rhs is None and not ode.fleeting and not is_watched
    minds_derivatives = options.error_control in ("auto", "sensitivity")
    return options.stepping == "adaptive" and minds_derivatives and is_pure


class Sizes(NamedTuple):
    """The sizes that put the error of an objective's derivatives in proportion."""

    objective: Array
    """The change of the objective if every output changed by its own size."""
    allowed: Array
    """Its change if every output changed by its tolerance."""
    response: Array
    """Its change, by the derivatives, if every input changed by its own size."""

    def noise(self, xp: Namespace) -> Array:
        """The response that is too small for its error to count."""
        largest = xp.maximum(MOST_NOISE * self.objective, self.allowed)
        return xp.minimum(NOISE * self.allowed, largest)

    def suspicion(self, xp: Namespace, steps: Array) -> Array:
        """The number that this module describes, or zero for a response that is all noise."""
        tolerance = self.allowed / (self.objective + self.allowed + NOT_ZERO)
        amplification = self.response / (self.objective + self.allowed + NOT_ZERO)
        suspicion = steps * tolerance * (1 + amplification)
        return xp.where(self.response > self.noise(xp), suspicion, 0 * steps)


class Suspect(NamedTuple):
    """A solve whose suspicion was large, or a batch with such a member."""

    kind: Hashable
    """What is equal for calls of one model with the same tolerances."""
    steps: float
    suspicion: float

    @staticmethod
    def of(
        options: Options, ode: Ode, settings: NumpyArray, steps: float, suspicion: float
    ) -> "Suspect":
        """The suspect that a solve of this ODE is."""
        kind = ode.size, ode.footprint, options.method, settings.tobytes()
        return Suspect(kind, steps, suspicion)

    def is_like(self, other: "Suspect") -> bool:
        """Whether the errors of the two are likely to be of one size."""
        return (
            self.kind == other.kind
            and other.steps / ALIKE <= self.steps <= other.steps * ALIKE
            and other.suspicion / ALIKE <= self.suspicion <= other.suspicion * ALIKE
        )


CLEARED: deque[Suspect] = deque(maxlen=64)
"""The latest suspects whose derivatives were clearly good. An optimiser asks for many like them,
and would otherwise pay for a repeat each time."""


def was_cleared(suspect: Suspect) -> bool:
    """Whether a repeat has shown the derivatives of a solve like this one to be good."""
    return any(map(suspect.is_like, reversed(CLEARED.copy())))
