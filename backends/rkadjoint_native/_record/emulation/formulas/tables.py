"""Interpolation in tables: NumPy's `interp`, and SciPy's splines and `interp1d`."""

import sys
from math import factorial
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from rkadjoint.backend import Array
from rkadjoint_native._record.emulation.formulas.table import Formula, FormulaTable
from rkadjoint_native._record.emulation.primitives import Primitives

FORMULAS = FormulaTable()
SCIPY_FORMULAS = FormulaTable()
"""The formulas of `scipy.interpolate`, by name."""

_FITPACK_EXTENSIONS = ("extrapolate", "zeros", "raise", "const")
"""What FITPACK's splines do outside their knots, in the order of its codes."""


def _piece(xp: Primitives, knots: Array, x: Array) -> Array:
    """Return the number of the interval that holds `x`. The first and the last have no end."""
    if len(knots) <= 2:
        return np.zeros(xp.shape(x), np.intp)
    return xp.searchsorted(knots[1:-1], x, "right")


def _inexact(xp: Primitives, a: Any) -> Array:
    """Return `a` in floating point. A constant stays NumPy's own, which is quicker to slice."""
    if not xp.varies(a):
        return np.asarray(xp.plain(a)) * 1.0
    return a if getattr(a, "dtype", None) == np.float64 else xp.multiply(a, 1.0)


@FORMULAS.of(np.interp)
def _interp(
    arrays: Primitives,
    /,
    x: Any,
    xp: Any,
    fp: Any,
    left: Any = None,
    right: Any = None,
    period: Any = None,
) -> Array:
    """Take NumPy's names for the arguments, among which `xp` means the knots."""
    x, knots, values = (_inexact(arrays, array) for array in (x, xp, fp))
    if period is None:
        return _broken_line(arrays, x, knots, values, left, right)
    period = abs(period)
    knots = knots % period
    order = arrays.plain(arrays.argsort(knots))
    knots = arrays.concatenate(
        [knots[order[-1:]] - period, knots[order], knots[order[:1]] + period]
    )
    values = values[np.concatenate([order[-1:], order, order[:1]])]
    return _broken_line(arrays, x % period, knots, values, None, None)


def _broken_line(
    xp: Primitives, x: Array, knots: Array, values: Array, left: Any, right: Any
) -> Array:
    """Interpolate between the knots, shape (n,), and hold the first and last values beyond."""
    inside = values[0]
    if len(knots) > 1:
        piece = _piece(xp, knots, x)
        x0, x1 = (xp.look_up(ends, piece) for ends in (knots[:-1], knots[1:]))
        y0, y1 = (xp.look_up(ends, piece) for ends in (values[:-1], values[1:]))
        inside = (y1 - y0) / xp.where(x1 == x0, 1.0, x1 - x0) * (x - x0) + y0
    beyond = values[-1] if right is None else xp.where(x > knots[-1], right, values[-1])
    before = values[0] if left is None else left
    return xp.where(x < knots[0], before, xp.where(x >= knots[-1], beyond, inside))


@FORMULAS.of(np.digitize)
def _digitize(xp: Primitives, x: Any, bins: Any, right: bool = False) -> Array:
    bins = xp.asarray(bins)
    side = "left" if right else "right"
    if bins[0] <= bins[-1]:
        return xp.searchsorted(bins, x, side)
    return len(bins) - xp.searchsorted(bins[::-1], x, side)


@FORMULAS.of(np.linspace)
def _linspace(
    xp: Primitives,
    start: Any,
    stop: Any,
    num: int = 50,
    endpoint: bool = True,
    retstep: bool = False,
) -> Any:
    fractions, step = np.linspace(0, 1, num, endpoint, retstep=True)
    start = xp.asarray(start)
    length = xp.asarray(stop) - start
    points = start + fractions.reshape(-1, *[1] * xp.ndim(length)) * length
    return (points, step * length) if retstep else points


# SciPy's curves


class _Pieces(NamedTuple):
    """A piecewise polynomial, whose values are arrays of some shape.

    Attributes:
        knots: The ends of the n pieces, shape (n + 1,). They ascend or descend.
        coefficients: Those of the powers of the distance from the start of each piece, from the
            highest down, with shape (degree + 1, n, *shape).
    """

    knots: NDArray[Any]
    coefficients: NDArray[Any]

    @staticmethod
    def of_spline(spline: Any, knots: Any, degree: int, order: int) -> "_Pieces":
        """Expand a derivative of `spline(x, nu)` in Taylor's series at the start of each piece."""
        knots = np.unique(knots)
        if degree == 0:
            # A step function may have a value of its own at its last knot.
            knots = np.append(knots, knots[-1])
        if order > degree:
            return _Pieces(knots, 0 * _leading(spline, knots[:-1], 0)[None])
        powers = range(degree - order, -1, -1)
        terms = [_leading(spline, knots[:-1], order + power) / factorial(power) for power in powers]
        return _Pieces(knots, np.stack(terms))

    def at(self, xp: Primitives, x: Array, outside: Any) -> Array:
        """Evaluate at `x`, with shape (*x.shape, *shape).

        `outside` is SciPy's `extrapolate`, or one of FITPACK's extensions.
        """
        low, high = sorted(self.knots[[0, -1]])
        if outside == "periodic":
            x = self.knots[0] + (x - self.knots[0]) % (self.knots[-1] - self.knots[0])
        elif outside == "const":
            x = xp.clip(x, low, high)
        elif outside == "raise":
            xp.forbid((x < low) | (x > high), "a spline is called outside its range.")
        ascends = self.knots[0] < self.knots[-1]
        piece = _piece(xp, self.knots, x) if ascends else _piece(xp, -self.knots, -x)
        ndim = self.coefficients.ndim - 2
        offset = _with_trailing_axes(xp, x - xp.look_up(self.knots[:-1], piece), ndim)
        total = xp.look_up(self.coefficients[0], piece)
        for coefficients in self.coefficients[1:]:
            total = total * offset + xp.look_up(coefficients, piece)
        if outside and outside != "zeros":
            return total
        is_outside = _with_trailing_axes(xp, (x < low) | (x > high), ndim)
        return xp.where(is_outside, 0.0 if outside else np.nan, total)


def _leading(spline: Any, points: NDArray[Any], order: int) -> NDArray[Any]:
    """Return a derivative of a spline at some points, with their axis first."""
    return np.moveaxis(spline(points, order), getattr(spline, "axis", 0), 0)


def _with_trailing_axes(xp: Primitives, x: Array, count: int) -> Array:
    return xp.reshape(x, xp.shape(x) + (1,) * count) if count else x


def _at_axis(xp: Primitives, values: Array, x: Array, axis: int) -> Array:
    """Move the leading axes of `values`, which are those of `x`, to where the curve has them."""
    if not axis:
        return values
    count = xp.ndim(x)
    return xp.moveaxis(values, tuple(range(count)), tuple(range(axis, axis + count)))


def _polynomials(xp: Primitives, curve: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Array:
    """Evaluate a `PPoly`, a `BPoly` or a `BSpline`."""
    if isinstance(curve, scipy.interpolate.BSpline):
        pieces = _Pieces.of_spline(curve, curve.t[curve.k : len(curve.t) - curve.k], curve.k, nu)
    else:
        power_basis = curve.derivative(nu) if nu else curve
        if isinstance(curve, scipy.interpolate.BPoly):
            power_basis = scipy.interpolate.PPoly.from_bernstein_basis(power_basis)
        pieces = _Pieces(power_basis.x, power_basis.c)
    x = xp.asarray(x)
    values = pieces.at(xp, x, curve.extrapolate if extrapolate is None else extrapolate)
    return _at_axis(xp, values, x, curve.axis)


def _fitpack_spline(xp: Primitives, curve: Any, x: Any, nu: int = 0, ext: Any = None) -> Array:
    """Evaluate a `UnivariateSpline`."""
    knots = curve.get_knots()
    degree = len(curve.get_coeffs()) - len(knots) + 1
    ext = curve.ext if ext is None else ext
    outside = ext if isinstance(ext, str) else _FITPACK_EXTENSIONS[ext]
    return _Pieces.of_spline(curve, knots, degree, nu).at(xp, xp.asarray(x), outside)


@SCIPY_FORMULAS.of("splev")
def _splev(xp: Primitives, x: Any, tck: Any, der: int = 0, ext: int = 0) -> Array:
    if xp.varies(tck):
        raise NotImplementedError("splev is given a spline that varies. Use np.interp.")
    knots, coefficients, degree = xp.plain(getattr(tck, "tck", tck))
    spline = scipy.interpolate.BSpline(knots, coefficients, degree)
    return _polynomials(xp, spline, x, der, _FITPACK_EXTENSIONS[ext])


def _interp1d(xp: Primitives, curve: Any, x: Any) -> Array:
    """Evaluate an `interp1d` of any kind."""
    x = xp.asarray(x)
    values = np.moveaxis(curve.y, curve.axis, 0)
    result = _between_knots(xp, curve, values, x)
    if not isinstance(curve.fill_value, str):
        is_below = _with_trailing_axes(xp, x < curve.x[0], values.ndim - 1)
        is_above = _with_trailing_axes(xp, x > curve.x[-1], values.ndim - 1)
        if curve.bounds_error:
            xp.forbid(is_below | is_above, "interp1d is called outside its range.")
        fills = curve.fill_value
        below, above = fills if isinstance(fills, tuple) else (fills, fills)
        result = xp.where(is_below, below, xp.where(is_above, above, result))
    return _at_axis(xp, result, x, curve.axis)


def _between_knots(xp: Primitives, curve: Any, values: NDArray[Any], x: Array) -> Array:
    """Evaluate an `interp1d` as if it extrapolated, from `values` with their knots' axis first."""
    knots = curve.x
    kind = curve._kind
    if kind == "linear":
        widths = np.diff(knots).reshape(-1, *[1] * (values.ndim - 1))
        slopes = np.diff(values, axis=0) / widths
        return _Pieces(knots, np.stack([slopes, values[:-1]])).at(xp, x, True)
    if kind == "spline":
        return xp.reshape(_polynomials(xp, curve._spline, x), x.shape + values.shape[1:])
    if kind in ("nearest", "nearest-up"):
        middles = knots[1:] / 2 + knots[:-1] / 2
        return xp.look_up(
            values, xp.searchsorted(middles, x, "left" if kind == "nearest" else "right")
        )
    missing = np.full_like(values[:1], np.nan)
    if kind == "previous":
        return xp.look_up(np.concatenate([missing, values]), xp.searchsorted(knots, x, "right"))
    return xp.look_up(np.concatenate([values, missing]), xp.searchsorted(knots, x, "left"))


def formula_of_curve(curve: object) -> Formula | None:
    """Return the formula of a call of one of SciPy's curves, or None if the object is not one.

    The formula takes the curve before the arguments of the call.
    """
    if "scipy.interpolate" not in sys.modules:
        return None
    interpolate = scipy.interpolate
    if type(curve) is interpolate.interp1d:
        return _interp1d
    # A subclass that has a call of its own is left alone.
    return {
        interpolate.PPoly.__call__: _polynomials,
        interpolate.BPoly.__call__: _polynomials,
        interpolate.BSpline.__call__: _polynomials,
        interpolate.UnivariateSpline.__call__: _fitpack_spline,
    }.get(type(curve).__call__)
