"""The three frameworks behind one small interface, and the ways to a gradient in each.

Every framework is imported outright, so that a missing one fails the tests and skips none.
Only `TEST_WITHOUT_TORCH=1` leaves PyTorch out, for the environments that try other versions.
"""

import os
from dataclasses import dataclass
from types import SimpleNamespace

import autograd
import jax
import jax.numpy as jnp
import numpy as np

import rkadjoint as rka
from models import SHORT_CODE

TRANSFORMS = {"autograd": autograd, "jax": jax}
FRAMEWORKS = ["autograd", "jax"]
if not os.environ.get("TEST_WITHOUT_TORCH"):
    import torch

    torch.set_num_threads(1)
    FRAMEWORKS.append("torch")


def to_numpy(tree):
    return jax.tree.map(
        lambda x: x.numpy(force=True) if hasattr(x, "grad_fn") else np.asarray(x), tree
    )


def assert_close(found, right, tolerance):
    """Each leaf, relative to its largest entry; absolutely where that is zero."""
    found, right = to_numpy(found), to_numpy(right)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(right), strict=True):
        assert ours.shape == theirs.shape
        assert np.isfinite(theirs).all()
        scale = np.abs(theirs).max(initial=0) or 1
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * scale)


@dataclass(frozen=True)
class Backend:
    name: str
    engine: str = "framework"
    """The fixtures make it the default, so a model that the native engine declines is an error."""

    @property
    def is_eager(self):
        return self.engine == "framework" and self.name != "jax"

    @property
    def few_steps(self):
        """Options for tight tolerances, at which an eager solve pays for every stage."""
        return {"method": "dop853"} if self.is_eager else {}

    @property
    def short_code(self):
        """Options for a test that would mostly wait for XLA to compile."""
        return SHORT_CODE if self == BACKENDS["jax"] else {}

    def array(self, tree):
        """NumPy's are read-only, so that a write to a caller's array fails."""

        def convert(value):
            value = np.array(value)
            if self.name == "autograd":
                value.flags.writeable = False
                return value
            return jnp.asarray(value) if self.name == "jax" else torch.tensor(value)

        return jax.tree.map(convert, tree, is_leaf=lambda x: isinstance(x, list))

    def value_and_grad(self, function, tree):
        tree = self.array(tree)
        if self.name != "torch":
            return to_numpy(
                (jax if self.name == "jax" else autograd).value_and_grad(function)(tree)
            )
        tree = jax.tree.map(torch.Tensor.requires_grad_, tree)
        value = function(tree)
        value.backward()
        return to_numpy((value, jax.tree.map(lambda x: 0 * x if x.grad is None else x.grad, tree)))

    def grad(self, function, tree):
        return self.value_and_grad(function, tree)[1]

    @property
    def grad_transform(self):
        return torch.func.grad if self.name == "torch" else TRANSFORMS[self.name].grad

    def jacobian(self, function, x):
        transform = torch.func.jacrev if self.name == "torch" else TRANSFORMS[self.name].jacobian
        return to_numpy(transform(function)(self.array(x)))

    def hessian(self, function, x):
        transform = torch.func.hessian if self.name == "torch" else TRANSFORMS[self.name].hessian
        return to_numpy(transform(function)(self.array(x)))

    def jvp(self, function, x, tangent):
        x, tangent = self.array(x), self.array(tangent)
        if self.name == "autograd":
            return autograd.make_jvp(function)(x)(tangent)[1]
        return to_numpy(
            (jax if self.name == "jax" else torch.func).jvp(function, (x,), (tangent,))[1]
        )


BACKENDS = {name: Backend(name) for name in FRAMEWORKS}
BACKENDS["native"] = Backend("autograd", "native")
EVERY_ENGINE = BACKENDS | {f"{name}-native": Backend(name, "native") for name in FRAMEWORKS[1:]}


def total(y):
    xp = rka.namespace(y)
    return xp.sum(xp.real(y))


@dataclass(frozen=True)
class Route:
    backend: Backend
    way: str

    def __call__(self, f, t_span, y0, params=None, *, loss=total, wrt=("y0", "params"), **options):
        """The value and gradients of `loss` of the states at `t_eval`, or else of the final one."""
        inputs = {"y0": y0, "params": params, "t0": t_span[0], "t1": t_span[1]}
        inputs["t_eval"] = options.pop("t_eval", None)
        wrt = [name for name in wrt if inputs[name] is not None]
        observed = inputs["t_eval"] is not None

        def solved(varied):
            x = {**inputs, **{name: varied[name] for name in wrt}}
            span = x["t0"], x["t1"]
            return rka.solve(
                f,
                span,
                x["y0"],
                x["params"],
                t_eval=x["t_eval"],
                backend=self.backend.name,
                **options,
            )

        def scalar(varied):
            solution = solved(varied)
            return loss(solution.ys if observed else solution.y_final)

        varied = {name: inputs[name] for name in wrt}
        if self.way == "sensitivities":
            cost = rka.Cost(**{"observed" if observed else "terminal": lambda _, y, p: loss(y)})
            y0, params = self.backend.array((y0, params))
            result = rka.sensitivities(
                f, t_span, y0, params, cost=cost, wrt=wrt, t_eval=inputs["t_eval"], **options
            )
            value, found = to_numpy(
                (result.value, {name: getattr(result, f"d_{name}") for name in wrt})
            )
        elif self.way == "grad":
            value, found = self.backend.value_and_grad(scalar, varied)
        else:
            batch = jax.tree.map(lambda x: jnp.stack([x, x]), self.backend.array(varied))
            members = jax.jit(jax.vmap(jax.value_and_grad(scalar)))(batch)
            value, found = to_numpy(jax.tree.map(lambda x: x[1], members))
        return SimpleNamespace(value=value, **found)

    @property
    def can_raise(self):
        return self.way != "jit_vmap_grad"


ROUTES = {
    f"{name}-{way}": Route(backend, way)
    for name, backend in BACKENDS.items()
    for way in ("sensitivities", "grad", *["jit_vmap_grad"] * (name == "jax"))
}
