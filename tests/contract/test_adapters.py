"""The adapter contract, shown on a fourth adapter that has no AD framework behind it."""

import subprocess
import sys
from copy import copy

import array_api_strict as strict
import numpy as np
import pytest
from autograd.tracer import getval

import rkadjoint as rka
from frameworks import assert_close
from models import PARAMS, SPAN, Y0, observed, pendulum, running, terminal
from rkadjoint._derivatives.modes.differentiate import MODES
from rkadjoint.backend import Loops, Registration
from rkadjoint.testing import check_adapter
from rkadjoint_autograd import AutogradAdapter

WEIGHTS, SPACING = (4 / 5, -1 / 5, 4 / 105, -1 / 280), 0.01


class StrictAdapter(rka.Adapter):
    """Its VJP is an eighth-order difference, which is exact to about 1e-13 on smooth functions."""

    name = "strict"
    xp = strict
    weights = WEIGHTS

    def vjp(self, function, *primals):
        def slope(i, unit):
            def at(k):
                return function(*primals[:i], primals[i] + k * SPACING * unit, *primals[i + 1 :])

            return sum(w * (at(k) - at(-k)) for k, w in enumerate(self.weights, 1)) / SPACING

        def units(x):
            return strict.unstack(strict.reshape(strict.eye(x.size), (-1, *x.shape)))

        columns = [[slope(i, unit) for unit in units(x)] for i, x in enumerate(primals)]

        def pullback(bar):
            sums = [strict.stack([strict.sum(bar * column) for column in part]) for part in columns]
            return tuple(
                strict.reshape(total, x.shape) for total, x in zip(sums, primals, strict=True)
            )

        return function(*primals), pullback


def test_the_built_in_adapters_conform(backend):
    assert check_adapter(backend.name) is None


def test_a_namespace_and_a_vjp_are_enough():
    adapter = StrictAdapter()
    # The check's functions are quadratic in each argument, so one difference is exact.
    adapter.weights = (1 / 2,)
    assert check_adapter(adapter) is None


def test_the_check_fails_on_a_wrong_gradient():
    class Doubling(StrictAdapter):
        def vjp(self, function, *primals):
            value, pullback = super().vjp(function, *primals)
            return value, lambda bar: pullback(2 * bar)

    with pytest.raises(AssertionError, match="first call of vjp's pullback"):
        check_adapter(Doubling())


class ForgetfulShelves(Loops):
    def put(self, shelf, index, item):
        return super().put(shelf, 0, item)


class Untransposed(Loops):
    def lu(self, matrix):
        solve = super().lu(matrix)
        return lambda rows, transposed: solve(rows, False)


@pytest.mark.parametrize(("broken", "name"), [(ForgetfulShelves, "shelf"), (Untransposed, "lu")])
def test_it_fails_on_wrong_loops(broken, name):
    class Broken(StrictAdapter):
        def loops(self, dtype, device, compile):
            return broken(self, dtype, device)

    with pytest.raises(AssertionError, match=f"loops.{name}"):
        check_adapter(Broken())


def test_it_fails_on_a_registration_that_loses_the_derivative():
    class Detaching(AutogradAdapter().registration.__class__):
        def apply(self, operation, operands, compile):
            return operation.run(tuple(map(getval, operands)))

    adapter = AutogradAdapter()
    adapter.registration = Detaching(adapter)
    with pytest.raises(AssertionError, match=r"registration\.apply"):
        check_adapter(adapter)


def test_it_fails_if_a_traced_time_is_taken_for_a_constant():
    adapter = AutogradAdapter()
    adapter.conversions = copy(adapter.conversions)
    adapter.conversions.is_traced = lambda array: False
    with pytest.raises(AssertionError, match=r"by t1, which needs conversions\.is_traced"):
        check_adapter(adapter)


def test_it_fails_if_to_numpy_refuses_a_traced_array():
    class PlainOnly(AutogradAdapter):
        to_numpy = rka.Adapter.to_numpy

    with pytest.raises(AssertionError, match="to_numpy must take a traced array"):
        check_adapter(PlainOnly())


def test_it_fails_on_a_registration_that_misses_what_f_closes_over():
    class ApplyOnly(Registration):
        apply = AutogradAdapter().registration.apply

    adapter = AutogradAdapter()
    adapter.registration = ApplyOnly()
    with pytest.raises(AssertionError, match=r"registration\.capture"):
        check_adapter(adapter)


@pytest.mark.parametrize("mode", MODES)
def test_every_mode_keeps_to_the_array_api(mode):
    options = {
        "cost": rka.Cost(terminal, running, observed),
        "t_eval": [0.5],
        "jumps": [1.0],
        "mode": mode,
    }
    options |= {"method": "bs3", "dt": 0.5, "bump": 1e-5 if mode == "finite_difference" else None}
    span = SPAN[0], 1.1
    if mode == "backsolve":
        options["dt"] = 0.2
    found = rka.sensitivities(pendulum, span, Y0, PARAMS, backend=StrictAdapter(), **options)
    right = rka.sensitivities(pendulum, span, Y0, PARAMS, **options)
    assert_close(
        [np.from_dlpack(found.d_y0), np.from_dlpack(found.d_params)],
        [right.d_y0, right.d_params],
        1e-9,
    )


def test_a_plug_in_is_found_through_its_entry_point(tmp_path):
    info = tmp_path / "plug-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: plug\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[rkadjoint.backends]\nstrict = plug:Plug\n")
    (tmp_path / "plug.py").write_text(
        "import array_api_strict, rkadjoint\n"
        "class Plug(rkadjoint.Adapter):\n"
        "    name, xp, vjp = 'strict', array_api_strict, None\n"
    )
    script = (
        "import sys, array_api_strict as xp, rkadjoint as rka\n"
        "print(float(rka.solve(lambda t, y: -y, (0, 1), xp.asarray(1.0)).y_final))\n"
        "rka.sensitivities(lambda t, y: -y, (0, 1), 1.0)\n"
        "assert not {'jax', 'torch'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert float(printed) == pytest.approx(1 / np.e, rel=1e-5)
