"""What the backend uses of autograd beyond `autograd.extend`. A failure here names what changed."""

import subprocess
import sys
from importlib.metadata import version
from inspect import signature

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from autograd import core, tracer
from autograd.numpy import numpy_wrapper

from rkadjoint_autograd._graph import record
from rkadjoint_autograd._internals import is_users_rule


@pytest.mark.parametrize(
    ("function", "parameters"),
    [
        (tracer.new_box, "value trace node"),
        (tracer.Node.__init__, "self value fun args kwargs parent_argnums parents"),
        (core.add_outgrads, "prev_g_flagged g"),
        (core.sparse_add.fun, "vs x_prev x_new"),
        (core.VSpace.add.fun, "self x_prev x_new"),
        (core.VSpace.mut_add.fun, "self x_prev x_new"),
        (anp.concatenate_args.fun, "axis args"),
        (anp.array_from_args.fun, "array_args array_kwargs args"),
        (numpy_wrapper._array_from_scalar_or_array.fun, "array_args array_kwargs scalar"),
    ],
)
def test_a_signature(function, parameters):
    assert list(signature(function).parameters) == parameters.split()


def test_boxes_and_the_count_of_traces():
    def inspect(box):
        assert (box._value, box._trace) == (2.0, outside + 1)
        assert tracer.trace_stack.top == box._trace
        assert isinstance(box._node, tracer.Node)
        assert type(box) in tracer.Box.types
        return box

    outside = tracer.trace_stack.top
    assert autograd.grad(inspect)(2.0) == 1
    assert tracer.trace_stack.top == outside


def test_the_tables_of_primitives():
    assert tracer.trace_primitives_map[np.sin] is anp.sin
    assert anp.sin.fun is np.sin
    rule = core.primitive_vjps[anp.multiply]
    assert list(rule((1,), 6.0, (2.0, 3.0), {})(1.0)) == [2.0]
    assert not is_users_rule(rule)


def test_descriptions_of_arguments():
    assert anp.parse_einsum_input("ij,j", np.eye(2), np.ones(2))[:2] == ("ij,j", "i")


def test_what_the_wrappers_record():
    graph = record(
        lambda x: [anp.mean(x), anp.var(x), anp.std(x), anp.linalg.norm(x)], [np.ones(2)]
    )
    assert [op.fun.fun for op in graph.nodes[1:]] == [np.mean, np.var, np.std, np.linalg.norm]


WITH_MOVED_NAMES = """
import autograd, autograd.numpy as anp, numpy as np
from autograd import core, tracer
from autograd.numpy import numpy_wrapper

# autograd's own modules go on using their globals, so the names are only hidden from outside.
class Hiding(type(autograd)):
    def __getattribute__(self, name):
        if name in {hidden!r}:
            raise AttributeError(name)
        return super().__getattribute__(name)

core.__class__ = tracer.__class__ = numpy_wrapper.__class__ = Hiding
import rkadjoint as rka

f = lambda t, y, k: -k * anp.concatenate([y[:1], anp.array([y[1]])])
final = lambda k: rka.solve(f, (0, 1), [1.0, 2.0], k, engine="native").y_final[0]
print(np.round(autograd.grad(final)(1.0), 4))
print(np.round(rka.solve(f, (0, 1), [1.0, 2.0], 1.0, engine="framework").y_final[0], 4))
try:
    found = rka.sensitivities(f, (0, 1), [1.0, 2.0], 1.0, engine="framework")
    print(np.round(found.d_params[0], 4))
except NotImplementedError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("hidden", "by_autograds_engine"),
    [
        (["sparse_add", "concatenate_args", "array_from_args", "parse_einsum_input"], "-0.3679"),
        (["new_box", "trace_stack", "primitive_vjps"], f"autograd {version('autograd')} does not"),
    ],
    ids=["those for lanes", "those for tracing"],
)
def test_a_name_that_has_moved_costs_only_what_needs_it(hidden, by_autograds_engine):
    script = WITH_MOVED_NAMES.format(hidden=hidden)
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert lines[:2] == ["-0.3679", "0.3679"]
    assert by_autograds_engine in lines[2]
