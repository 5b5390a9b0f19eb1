"""The built-in methods, by name."""

from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

from rkadjoint._contract.loops import Loops
from rkadjoint._methods import coefficients, high_order
from rkadjoint._methods.explicit import Explicit
from rkadjoint._methods.method import Method
from rkadjoint._methods.rodas5p import RODAS5P
from rkadjoint._methods.rosenbrock import Rosenbrock
from rkadjoint._methods.rosenbrock_tableau import RosenbrockTableau
from rkadjoint._methods.tableau import Tableau
from rkadjoint._problem.equation import Ode

_COEFFICIENTS = {
    "euler": coefficients.EULER,
    "midpoint": coefficients.MIDPOINT,
    "heun": coefficients.HEUN,
    "rk4": coefficients.RK4,
    "bs3": coefficients.BS3,
    "cash_karp": coefficients.CASH_KARP,
    "dopri5": coefficients.DOPRI5,
    "tsit5": coefficients.TSIT5,
    "fehlberg78": coefficients.FEHLBERG78,
    "dop853": high_order.DOP853,
    "vern7": high_order.VERN7,
    "vern9": high_order.VERN9,
}
_SCIPY_NAMES = {"rk23": "bs3", "rk45": "dopri5"}
_SCIPY_STIFF = ("radau", "bdf", "lsoda")
METHODS = tuple(_COEFFICIENTS)
"""The names of the explicit methods."""


@cache
def _built_in(name: str) -> Tableau:
    return Tableau(**_COEFFICIENTS[name], name=name)


@dataclass(frozen=True)
class Auto:
    """An explicit method and a stiff one, which take turns."""

    explicit: Tableau
    stiff: RosenbrockTableau

    def __repr__(self) -> str:
        return "'auto'"


MethodData: TypeAlias = Tableau | RosenbrockTableau | Auto
"""A hashable description of a method, from which `method_of` builds it."""


def is_stiff(method: object) -> bool:
    """Whether what `find_method` gave takes implicit steps. Only such a method is given `mass`."""
    return isinstance(method, RosenbrockTableau | Auto)


def method_of(loops: Loops, data: MethodData, ode: Ode, interpolates: bool) -> Method:
    """Build a method, or the first of two that take turns. It `interpolates` if it can."""
    if isinstance(data, RosenbrockTableau):
        return Rosenbrock(loops, data, ode)
    tableau = data.explicit if isinstance(data, Auto) else data
    return Explicit(loops, tableau, interpolates)


def find_method(method: object) -> MethodData:
    """The description of the method that the option `method` names."""
    if isinstance(method, MethodData):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method is {method!r}. Give a name such as 'dopri5', or a rka.Tableau.")
    name = _SCIPY_NAMES.get(method.lower(), method.lower())
    if name == "rodas5p":
        return RODAS5P
    if name == "auto":
        return Auto(_built_in("dopri5"), RODAS5P)
    if name in _SCIPY_STIFF:
        raise ValueError(
            f"method is {method!r}, which is SciPy's. For a stiff problem give method='rodas5p', "
            "or method='auto', which changes between it and explicit steps as stiffness comes "
            "and goes."
        )
    if name not in _COEFFICIENTS:
        raise ValueError(
            f"method is {method!r}, which is unknown. Give one of the explicit methods "
            f"{', '.join(METHODS)}, RK23, RK45; rodas5p or auto for a stiff problem; or a "
            "rka.Tableau."
        )
    return _built_in(name)
