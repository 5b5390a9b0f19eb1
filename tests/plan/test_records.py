"""Parameters in the containers that modellers keep them in."""

from dataclasses import dataclass, field
from types import SimpleNamespace

import lmfit
import numpy as np
import pandas as pd
import pytest

import rkadjoint as rka
from frameworks import assert_close
from models import TIGHT

DECAYED = np.exp(-1.0)


@dataclass(frozen=True)
class Rates:
    decay: float
    label: str = "slow"


@dataclass
class HalfLife:
    time: float
    decay: float = field(init=False)

    def __post_init__(self):
        self.decay = 2 / self.time


def by_attribute(t, y, p):
    return -p.decay * y


@pytest.mark.parametrize("record", [Rates, SimpleNamespace])
def test_the_derivatives_are_laid_out_like_a_record(every_engine, record):
    params = {"rates": record(decay=every_engine.array(1.0), label="slow")}
    f = lambda t, y, p: by_attribute(t, y, p["rates"])  # noqa: E731
    found = rka.sensitivities(f, (0, 1), every_engine.array(1.0), params, **TIGHT).d_params["rates"]
    assert (type(found), found.label) == (record, None)
    assert_close(found.decay, -DECAYED, 1e-9)


def test_what_a_dataclass_derives_follows_its_fields(backend):
    found = rka.sensitivities(by_attribute, (0, 1), backend.array(1.0), HalfLife(2.0), **TIGHT)
    assert_close(found.d_params.time, DECAYED / 2, 1e-9)


def test_a_pandas_series(backend):
    params = pd.Series({"decay": 1.0, "unused": 3.0})
    found = rka.sensitivities(by_attribute, (0, 1), backend.array(1.0), params, **TIGHT).d_params
    assert list(found.index) == ["decay", "unused"]
    assert_close(list(found), [-DECAYED, 0.0], 1e-9)


def test_lmfits_parameters(every_engine):
    params = lmfit.create_params(decay=1.0)
    f = lambda t, y, p: -p["decay"].value * y  # noqa: E731
    for decay in (1.0, 2.0):
        params["decay"].value = decay
        found = rka.solve(f, (0, 1), every_engine.array(1.0), params, **TIGHT).y_final
        assert_close(found, DECAYED**decay, 1e-9)


def test_an_object_that_cannot_be_looked_into_is_warned_of():
    opaque = type("Settings", (), {"decay": 1.0})()
    with pytest.warns(RuntimeWarning, match="params holds a Settings"):
        rka.sensitivities(by_attribute, (0, 1), 1.0, opaque)
