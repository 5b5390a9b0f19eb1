"""The built-in methods, by name."""

from functools import cache

from rkadjoint._contract.loops import Loops
from rkadjoint._runge_kutta import coefficients
from rkadjoint._runge_kutta.explicit import Explicit
from rkadjoint._runge_kutta.method import Method
from rkadjoint._runge_kutta.tableau import Tableau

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
    "dop853": coefficients.DOP853,
}
_SCIPY_NAMES = {"rk23": "bs3", "rk45": "dopri5"}
METHODS = tuple(_COEFFICIENTS)


@cache
def _built_in(name: str) -> Tableau:
    return Tableau(**_COEFFICIENTS[name], name=name)


def method_of(loops: Loops, tableau: Tableau, interpolates: bool) -> Method:
    """It `interpolates` if it is asked to and can."""
    return Explicit(loops, tableau, interpolates)


def find_method(method: object) -> Tableau:
    if isinstance(method, Tableau):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method is {method!r}. Give a name such as 'dopri5', or a rka.Tableau.")
    name = _SCIPY_NAMES.get(method.lower(), method.lower())
    if name not in _COEFFICIENTS:
        raise ValueError(
            f"method is {method!r}, which is unknown. Give a rka.Tableau or one of the explicit "
            f"methods {', '.join(METHODS)}, RK23, RK45."
        )
    return _built_in(name)
