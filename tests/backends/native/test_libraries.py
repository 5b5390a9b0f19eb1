"""The formulas of SciPy's and `math`'s functions, on both engines, against those functions."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.fftpack
import scipy.linalg
from scipy import interpolate, signal, special, stats

import rkadjoint as rka
from frameworks import assert_close

X = np.array([0.23, 0.71, 1.37, 2.9, 6.43, 14.3])
KNOTS = np.array([0.0, 0.5, 1.2, 1.7, 3.0, 7.0])
HEIGHTS = np.array([1.0, -1.0, 0.5, 2.0, 0.3, 1.0])
TABLE = np.stack([HEIGHTS, HEIGHTS**2])
B_SPLINE = interpolate.make_interp_spline(KNOTS, HEIGHTS)
PERIODIC = interpolate.make_interp_spline(KNOTS, HEIGHTS, bc_type="periodic")
ACROSS = interpolate.CubicSpline(KNOTS, TABLE, axis=1)
BERNSTEIN = interpolate.BPoly.from_power_basis(interpolate.PchipInterpolator(KNOTS, HEIGHTS))
FITPACK = interpolate.UnivariateSpline(KNOTS, HEIGHTS, s=0, ext="const")
TCK = interpolate.splrep(KNOTS, HEIGHTS)
FROZEN = stats.norm(1.0, scale=2.0)
MASKED = np.ma.masked_invalid([1.0, np.nan, 0.3, 2.0, np.nan, 1.0])
FRAME = pd.DataFrame({"t": KNOTS, "u": HEIGHTS})
MATRIX = np.cos(np.arange(900.0) ** 2).reshape(30, 30)


def each(function):
    return lambda x: np.array([function(number) for number in x])


def interp1d(kind, **options):
    curve = interpolate.interp1d(KNOTS, TABLE, kind, bounds_error=False, **options)
    return lambda x: curve(x).sum(0)


FUNCTIONS = {
    "gammaln": lambda x: special.gammaln(x) + special.gammaln(-x) + special.exprel(x / 9),
    "gamma": lambda x: special.gamma(x / 3) * special.rgamma(-x / 3) + special.gamma(-x),
    "digamma": lambda x: special.digamma(x) + special.psi(-x) + special.betaln(x, x[0]),
    "beta": lambda x: special.beta(x, 2) + special.binom(x + 3, 1.5) + special.poch(x, 0.5),
    "normal tails": lambda x: special.log_ndtr(-3 * x) + special.log_ndtr(x) + special.erfcx(x),
    "quantiles": lambda x: special.ndtri(x / 15) + special.erfinv(x / 15) + special.ndtri(0.01**x),
    "bessel": lambda x: special.j0(x) + special.y1(x) + special.jv(2.5, x) + special.yn(2, x),
    "modified bessel": lambda x: special.i0e(x) + special.k1(x) + special.iv(2, x / 9),
    "gammainc": lambda x: special.gammainc(2.5, x) - special.gammaincc(0.5, x),
    "inverses": lambda x: special.gammaincinv(2.5, x / 15) + special.betaincinv(2, 3, x / 15),
    "betainc": lambda x: special.betainc(1, 2.5, x / 15) - special.betaincc([3], 0.5, x / 15),
    "integrals": lambda x: special.expi(x / 5) + special.exp1(x) + special.dawsn(x),
    "elliptic": lambda x: special.ellipk((x - 0.23) / 15) + 2 * special.ellipe(-x),
    "logarithms": lambda x: special.spence(x / 0.71) + special.wrightomega(x) + special.softplus(x),
    "confluent": lambda x: special.hyp0f1(2, -x) + special.hyp1f1(0.5, 2, -x),
    "hypergeometric": lambda x: special.hyp2f1(1, 0.5, 2, -x) + special.hyperu(1, 2, x),
    "entropies": lambda x: special.entr(x) + special.xlog1py(x, x) + special.log_expit(-x),
    "softmax": lambda x: special.softmax(x / 9) + special.logsumexp(x),
    "math": each(lambda x: math.gamma(x / 3) + math.lgamma(x) + math.erf(x) + math.modf(x)[0]),
    "normal": lambda x: stats.norm.logpdf(1.0, x, x[0] + 1) + stats.norm.cdf(x) + FROZEN.pdf(x),
    "frozen inside": lambda x: stats.norm(x[0], 3).logsf(x) + stats.norm.ppf(x / 15, scale=x[1]),
    "b-splines": lambda x: B_SPLINE(x / 2) + B_SPLINE.derivative()(x / 3) + PERIODIC(x, nu=1),
    "other splines": lambda x: ACROSS(x / 2)[1] + BERNSTEIN(x / 2) + FITPACK(x),
    "splev": lambda x: interpolate.splev(x / 2, TCK, der=1),
    "made inside": lambda x: interpolate.interp1d(KNOTS, HEIGHTS, "quadratic")(x / 3),
    "linear columns": interp1d("linear", fill_value=([1.0, 2.0], [3.0, 4.0])),
    "cubic columns": interp1d("cubic", fill_value=0.0),
    "previous columns": lambda x: x * interp1d("previous", fill_value="extrapolate")(x),
    "columns of a table": lambda x: np.interp(x, FRAME.t, FRAME["u"]),
    "periodic interp": lambda x: np.interp(x, KNOTS[::-1], HEIGHTS, period=2.6),
    "waves": lambda x: x * signal.square(3 * x, 0.3) + signal.sawtooth(x, 0.6) + signal.sawtooth(x),
    "scipy's fft": lambda x: scipy.fft.irfft(scipy.fft.rfft(x) ** 2) + scipy.fftpack.diff(x, 3),
    "a long fft": lambda x: np.abs(np.fft.fft(np.resize(x, 90) * np.arange(90)))[:6],
    "a large system": lambda x: scipy.linalg.solve(MATRIX + np.diag(np.tile(x, 5)), MATRIX[0])[:6],
    "nan": lambda x: x * (np.nanmean(x + MASKED.data) + np.nanmax(MASKED.data + x)),
    "masked": lambda x: x * (np.sum((x - MASKED) ** 2) + (MASKED * x).mean()),
}


@pytest.mark.steps_over_a_jump
@pytest.mark.parametrize("engine", ["native", "framework"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_value_and_the_derivative(name, engine):
    function = FUNCTIONS[name]
    options = {"method": "euler", "dt": 1.0, "engine": engine, "wrt": "params"}
    found = rka.sensitivities(lambda t, y, x: function(x), (0, 1), np.zeros(6), X, **options)
    assert_close(found.value, function(X), 1e-13)
    steps = 1e-5 * np.diag(X)
    right = np.stack([(function(X + h) - function(X - h)) / (2 * h.sum()) for h in steps], -1)
    assert_close(found.d_params, right, 1e-6)
