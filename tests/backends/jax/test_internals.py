"""What the backend uses of JAX beyond its stable interface. A failure here names what changed."""

from inspect import signature

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Literal, Primitive, Var, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from rkadjoint_jax._internals import defining_files, scan_operands, varying_axes
from rkadjoint_jax._sharding import on_one_device


def test_a_jaxpr_can_be_edited_and_run():
    closed = jax.make_jaxpr(lambda x: x * 2.0)(1.0)
    (equation,) = closed.jaxpr.eqns
    x, two = equation.invars
    assert (type(two), two.val) == (Literal, 2)
    assert "test_internals.py" in source_info_util.summarize(equation.source_info)
    factor = Var(two.aval)
    edited = closed.jaxpr.replace(constvars=[factor], eqns=[equation.replace(invars=[x, factor])])
    assert jaxpr_as_fun(ClosedJaxpr(edited, [3.0]))(5.0) == [15]


def test_the_rules_of_a_primitive():
    double, seen = Primitive("double"), {}

    def lower(context, x):
        seen["platforms"] = tuple(context.module_context.platforms)
        context = context.replace(avals_in=context.avals_in, avals_out=context.avals_out)
        return mlir.lower_fun(lambda x: [2 * x], multiple_results=True)(context, x)

    def prune(used, *context):
        seen.setdefault("used", set()).update(used)
        return used, context[-1] if any(used) else None

    def transpose(bar, x):
        assert ad.is_undefined_primal(x)
        return [double.bind(ad.instantiate_zeros(bar))]

    double.def_abstract_eval(lambda x: x.update(sharding=x.sharding.update(spec=jax.P())))
    mlir.register_lowering(double, lower)
    ad.primitive_jvps[double] = lambda x, dot: (double.bind(*x), double.bind(*dot))
    ad.primitive_transposes[double] = transpose
    batching.primitive_batchers[double] = lambda x, axes: (double.bind(*x), axes[0])
    partial_eval.dce_rules[double] = prune
    assert jax.jit(jax.vmap(jax.grad(double.bind)))(jnp.ones(1)) == 2
    assert seen == {"platforms": ("cpu",), "used": {False, True}}
    assert list(signature(ad.Zero).parameters) == ["aval"]


def with_backward_rule(x):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, bar: (bar,))
    return identity(x)


def test_a_backward_rule_refuses_lanes_of_tangents_at_once():
    with pytest.raises(TypeError, match=r"\(jvp\) to a custom_vjp"):
        jax.make_jaxpr(jax.jacfwd(with_backward_rule))(jnp.ones(1))


EQUATIONS = {
    "jit": (jax.jit(jnp.sin), "jaxpr name"),
    "custom_jvp_call": (jax.nn.relu, "call_jaxpr num_consts symbolic_zeros"),
    "custom_vjp_call": (with_backward_rule, "call_jaxpr num_consts symbolic_zeros"),
    "cond": (lambda x: lax.cond(True, jnp.sin, jnp.cos, x), "branches"),
    "scan": (
        lambda x: lax.scan(lambda x, _: (x, x), x, length=2),
        "jaxpr length reverse",
    ),
    "while": (
        lambda x: lax.while_loop(jnp.isnan, jnp.sin, x),
        "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
    ),
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_the_equations_that_hold_jaxprs(name):
    function, params = EQUATIONS[name]
    equation = jax.make_jaxpr(lambda x: function(x))(1.0).eqns[-1]
    assert equation.primitive.name == name
    assert equation.params.keys() >= set(params.split())


def test_the_operands_of_a_scan():
    def scan(a, b, rows):
        return lax.scan(lambda carry, row: ((carry[1] * a * b * row, carry[0]), row), (a, b), rows)

    assert scan_operands(jax.make_jaxpr(scan)(1.0, 2.0, jnp.ones(3)).eqns[-1]) == (2, 2)


def test_the_files_of_a_function_and_of_its_rule():
    identity = jax.custom_jvp(jnp.positive)
    identity.defjvp(lambda x, dot: (*x, *dot))
    function, rule = defining_files(jax.make_jaxpr(identity)(1.0).eqns[-1])
    assert function != rule == __file__


def test_the_name_of_a_function_with_a_rule():
    (equation,) = jax.make_jaxpr(jax.nn.relu)(1.0).eqns
    assert equation.params["call_jaxpr"].jaxpr.debug_info.func_name == "relu"


def test_the_values_of_tracers_and_of_settings():
    seen = []
    for transform in (jax.grad, jax.jit):
        transform(lambda x: seen.append(x.to_concrete_value()) or x)(2.0)
    assert seen == [2, None]
    with jax.enable_x64(False), jax.default_device("cpu"):
        assert (jax.config.jax_enable_x64, jax.config.jax_default_device) == (False, "cpu")


def test_the_types_and_collectives_under_shard_map():
    def inspect(x):
        assert varying_axes(jax.typeof(x)) == {"devices"}
        assert "pvary" in str(jax.make_jaxpr(lambda y: x * y)(jnp.ones(1)))
        with on_one_device():
            assert "pvary" not in str(jax.make_jaxpr(lambda y: x * y)(jnp.ones(1)))
            both = jax.make_jaxpr(lambda: lax.all_gather(lax.psum(x, "devices"), "devices"))
            total, gather = both().eqns
        assert total.params["axes"] == gather.params["axis_name"] == ("devices",)
        return x

    mesh, spec = jax.sharding.Mesh(jax.devices(), "devices"), jax.P("devices")
    jax.eval_shape(jax.shard_map(inspect, mesh=mesh, in_specs=spec, out_specs=spec), jnp.ones(2))
