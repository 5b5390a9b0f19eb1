"""`torch.compile` around a call gives the eager result."""

import pytest
import torch

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint_torch import odeint, odeint_adjoint, odeint_event

pytestmark = pytest.mark.filterwarnings(
    # The compiler looks at the gradient of any tensor that it takes up after a break in its graph.
    "ignore:The .grad attribute of a Tensor that is not a leaf"
)

TIMES = torch.linspace(0, 1, 4)


class Field(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor([[-0.5, 1.0], [-1.0, -0.2]]))

    def forward(self, t, y):
        return torch.tanh(y @ self.weight)


def all_of_a_solution(field, y0, engine):
    event = rka.Event(lambda t, y: y[0] - 0.5)
    sol = rka.solve(field, (0, 1), y0, t_eval=TIMES, events=event, dense_output=True, engine=engine)
    assert sol.success
    return sol.ys.sum(0) + sol.at(0.4) + sol.t_final + sol.grid[1] + sol.t_events[0].sum()


def with_sensitivities(field, y0, engine):
    found = rka.sensitivities(lambda t, y, p: p(t, y), (0, 1), y0.detach(), field, engine=engine)
    return (found.d_y0 + found.d_params.weight.sum(0)) * field.weight * y0


def until_an_event(field, y0, engine):
    time, states = odeint_event(
        field, y0, TIMES[0], event_fn=lambda t, y: y[0] - 0.5, engine=engine
    )
    return time * states[-1]


CALLS = {
    "solve": all_of_a_solution,
    "batch": lambda field, y0, engine: (
        rka.solve(field, (0, 1), torch.stack([y0, -2 * y0]), batch="y0", engine=engine).y_final
    ),
    "sensitivities": with_sensitivities,
    "odeint": lambda field, y0, engine: odeint(field, y0, TIMES, rtol=1e-4, engine=engine),
    "odeint_adjoint": lambda field, y0, engine: odeint_adjoint(
        field, y0, TIMES, method="rk4", engine=engine
    ),
    "odeint_event": until_an_event,
}


@pytest.mark.parametrize("engine", ["native", "framework"])
@pytest.mark.parametrize("name", CALLS)
def test_values_and_gradients(name, engine):
    def training_step(y0):
        field.zero_grad()
        loss = CALLS[name](field, 0.5 * y0, engine).square().sum()
        loss.backward()
        return loss, field.weight.grad

    field = Field()
    torch.compiler.reset()
    compiled = torch.compile(training_step, backend="eager")
    for start in (2.0, 1.8):
        y0 = torch.tensor([start, 1.0])
        expected = training_step(y0)
        assert expected[1].any()
        assert_close(compiled(y0), expected, 0)


def test_a_compiled_module_that_holds_a_solve_and_is_differentiated_outside():
    class Block(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.field = Field()

        def forward(self, x):
            return 2 * odeint(self.field, x.sin(), TIMES, method="rk4")[-1].cos()

    block = Block()
    gradients = [
        torch.autograd.grad(model(torch.ones(3, 2)).sum(), block.field.weight)
        for model in (block, torch.compile(block, backend="aot_eager"))
    ]
    assert_close(*gradients, 1e-6)
