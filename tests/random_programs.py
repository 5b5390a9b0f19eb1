"""Random programs for a framework's recorder, which must be exact or refuse.

A program is a few statements, each made from a template by filling in earlier variables. It takes a
matrix `x` of shape (2, 3), and returns all its variables as one vector. One Euler step of size 1
from zero gives that vector, so a solve shows the recording's value and derivative.

`RKADJOINT_RANDOM_PROGRAMS=0:2000` runs the seeds in that range, in place of the few that CI runs.
"""

import os
import random
import re
from abc import ABC, abstractmethod

import numpy as np

import rkadjoint as rka

STATEMENTS = 12
LARGEST = 24
"""The most entries in a variable."""
POINTS = 3


def seeds(in_ci):
    start, stop = os.environ.get("RKADJOINT_RANDOM_PROGRAMS", f"0:{in_ci}").split(":")
    return range(int(start), int(stop))


def split(templates):
    """The templates in a text, which has them on lines and between semicolons."""
    return [part.strip() for line in templates.strip().splitlines() for part in line.split(";")]


class Fuzzer(ABC):
    """What a framework adds: its templates, and plain calls.

    In a template, `{v}` is a new variable, `{a}` to `{c}` are old ones, `{k}` is a number, `{n}` a
    small count, `{d}` an axis and `{i}` an integer of 0 or 1 that depends on `x`.
    """

    templates: list[str]
    varying_index: str

    @abstractmethod
    def namespace(self):
        """The globals of a new program, among them a constant matrix `W` of shape (3, 2)."""

    @abstractmethod
    def variables(self, function):
        """The shapes and dtypes of a program's variables. It raises if the program is illegal."""

    @abstractmethod
    def plain(self, function):
        """A function from NumPy's `x` and a direction to the vector and its derivative."""

    @abstractmethod
    def joined(self, variables):
        """One vector of doubles."""

    @abstractmethod
    def asarray(self, values): ...

    def function(self, lines):
        """The program, as a function from `x` to the list of its variables."""
        names = ["x", *re.findall(r"^(v\d+) =", "\n".join(lines), re.MULTILINE)]
        body = "\n".join([*lines, f"return [{', '.join(names)}]"]).replace("\n", "\n    ")
        namespace = self.namespace()
        exec(f"def program(x):\n    {body}", namespace)
        return namespace["program"]

    def draw(self, seed, in_single):
        """The lines of a legal program. Only `in_single` may it have variables in float32."""
        choices = random.Random(seed)
        lines = ["v0 = x * 1.5"]
        names = ["x", "v0"]
        while len(lines) < STATEMENTS:
            # Recent variables are the likelier, so that effects build on each other.
            a, b, c = choices.choices(names, [k**2 for k in range(1, 1 + len(names))], k=3)
            template = choices.choice(self.templates)
            line = template.format(
                v=f"v{len(lines)}",
                a=a,
                b=b,
                c=c,
                k=choices.choice(["2", "3", "-1", "0.3", "2.5", "-0.7", "True"]),
                n=choices.randint(1, 3),
                d=choices.choice([0, 0, 1, -1]),
                i=self.varying_index.format(choices.randrange(2), choices.randrange(3)),
            )
            try:
                variables = self.variables(self.function([*lines, line]))
            except Exception:
                continue
            is_small = all(0 < np.prod(x.shape) <= LARGEST for x in variables)
            if is_small and (in_single or not any("float32" in str(x.dtype) for x in variables)):
                names += [f"v{len(lines)}"] * ("{v}" in template)
                lines.append(line)
        return lines

    def is_recorded(self, lines, in_single):
        """Whether the native engine takes a program. If it does, it must agree with plain calls."""
        function = self.function(lines)
        plain = self.plain(lambda x: self.joined(function(x)))
        tolerance = 1e-4 if in_single else 1e-9
        points = np.random.default_rng(0).uniform(-2, 2, (POINTS, 2, 2, 3))
        for x, direction in points:
            value, derivative = plain(x, direction)
            if not np.isfinite(value).all():
                continue
            try:
                found = rka.sensitivities(
                    lambda t, y, x: self.joined(function(x)),
                    (0, 1),
                    self.asarray(np.zeros(len(value))),
                    self.asarray(x),
                    wrt="params",
                    mode="tangent",
                    method="euler",
                    dt=1.0,
                    engine="native",
                )
            except ValueError as refusal:
                assert "The native engine cannot take" in str(refusal), "\n".join(lines)
                # The check against a plain call is a last defence, which sees only some points.
                assert in_single or "disagree" not in str(refusal), "\n".join(lines)
                return False
            close = {"rtol": tolerance, "atol": tolerance, "err_msg": "\n".join(lines)}
            np.testing.assert_allclose(found.value, value, **close)
            along = np.tensordot(np.asarray(found.d_params), direction)
            is_finite = np.isfinite(derivative)
            np.testing.assert_allclose(along[is_finite], derivative[is_finite], **close)
        return True

    def check(self, seeds):
        """Check a program for each seed. Most must be recorded, or the check would be empty."""
        recorded = 0
        for seed in seeds:
            in_single = seed % 4 == 0
            recorded += self.is_recorded(self.draw(seed, in_single), in_single)
        assert recorded >= len(seeds) / 2
