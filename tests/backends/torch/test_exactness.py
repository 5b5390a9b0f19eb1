"""Rare but legal PyTorch: the recording means what a plain call means, or there is none."""

import builtins
import logging

import pytest
import torch

import rkadjoint as rka
from frameworks import assert_close
from unrolled import solver, unrolled

pytestmark = pytest.mark.steps_over_a_jump

Y0 = torch.tensor([1.0, 0.5], dtype=torch.float64)


def row(t):
    return (2.9 * t).long() % 2


def write_to_a_picked_row(t, y):
    matrix = torch.zeros(2, 2, dtype=y.dtype)
    matrix[row(t)][0] += t
    return matrix[1] - y


def write_under_a_picked_row(t, y):
    matrix = torch.outer(y, y)
    picked = matrix[row(t)]
    matrix[:, 0] += t
    return -picked


def write_to_a_copy_of_a_transposed_result(t, y):
    matrix = 2 * torch.outer(y, y).T
    matrix.reshape(-1)[1] += t
    return -matrix.sum(0)


def write_through_dropout(t, y):
    slope = -y
    torch.nn.functional.dropout(slope, training=False).add_(t)
    return slope


EXACT = [
    write_to_a_picked_row,
    write_under_a_picked_row,
    write_to_a_copy_of_a_transposed_result,
    write_through_dropout,
    lambda t, y: ((y > 0) + (t > 0.3)) * t - y,
    lambda t, y: y.long().masked_fill(t > 0.3, 2.5) - y,
    lambda t, y: (t > 0.3) * 0.1 - y,
    lambda t, y: (0.1 * t).float() - y,
    lambda t, y: torch.outer(y, y)[None][0, :, torch.stack([row(t), 0 * row(t)])][0] - y,
]


@pytest.mark.parametrize("f", EXACT)
def test_it_is_recorded_exactly(f):
    assert_close(solver(engine="native")(f, Y0), unrolled(f, Y0), 1e-14)


def write_from_an_overlap(t, y):
    matrix = torch.outer(y, y).repeat(1, 2)
    matrix[:, 1:] = matrix[:, :-1]
    return -matrix[:, -1]


def write_to_a_row_of_an_expanded_tensor(t, y):
    slope = -y
    slope.expand(2, 2)[row(t)][0] += t
    return slope


def solve_or_else(t, y):
    try:
        return -torch.linalg.solve(torch.diag(y * (t - 0.5)), y)
    except torch.linalg.LinAlgError:
        return -y


REFUSED = {
    "order of the entries": write_from_an_overlap,
    "shares its memory": write_to_a_row_of_an_expanded_tensor,
    "into text": lambda t, y: -y * (2 if f"t={t:.1f}" == "t=0.5" else 1),
    "outside \\[0, 255\\]": lambda t, y: ((200 * t).to(torch.uint8) * 2) / 256 - y,
    "inside a try": solve_or_else,
}


@pytest.mark.parametrize("reason", REFUSED)
def test_it_is_left_to_pytorch(reason):
    f = REFUSED[reason]
    with pytest.raises(ValueError, match=reason):
        solver(engine="native")(f, Y0)
    assert_close(solver(engine="auto")(f, Y0), unrolled(f, Y0), 1e-14)


def test_text_that_is_only_shown_is_recorded(capsys):
    def f(t, y):
        message = f"t = {t:.2f}"
        print(message, y)
        logging.getLogger(__name__).debug(f"y = {y}")
        return -y if t < 0.5 else -y * (2 * t)

    real_print = builtins.print
    assert rka.solve(f, (0, 1), Y0).engine == "native"
    assert "t = <recorded> <recorded>" in capsys.readouterr().out
    assert builtins.print is real_print
