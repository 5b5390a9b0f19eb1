"""Seeded random NumPy programs, drawn to include what is rare but legal."""

import math
import random
import re

import numpy as np

Y = np.array([0.83, -0.41, 1.27, 0.36, -1.62, 0.59])
P = np.array([0.71, -1.33, 2.19])
TABLE = np.array([[0.5, -1.5, 2.25], [1.75, 0.25, -0.75]])
COUNTS = np.array([2, 0, 1, 1])

LEAVES = [
    "t", "y", "p", "y[0]", "p[1]", "y.reshape(2, 3)", "y.reshape(3, 2).T", "np.outer(p, p + t)",
    "float(t)", "int(3 * t)", "t > 0.9", "float(t) > 0.6", "y > 0", "p < t", "2", "0.5", "True",
    "np.zeros(3)", "np.ones((2, 3), order='F')", "np.arange(3)", "np.eye(3)", "np.zeros(3, int)",
    "np.zeros(3, bool)", "TABLE.copy()", "COUNTS[int(2 * t)]", "p * 1j", "np.zeros(3, complex)",
    "np.ones(3, np.float32)", "(3 * p).astype(int)", "np.array(t)", "np.zeros((3, 3))",
]  # fmt: skip

EXPRESSIONS = [
    "A + B", "A - B", "A * B", "A / (2.3 + abs(B))", "A // 2", "A % 2", "-A", "+A", "abs(A)",
    "A ** 2", "A @ B", "A > B + 0.013", "A <= 0.47", "A == A", "A & B", "A | B", "A ^ B", "~A",
    "not A", "A + A", "A * A", "(A > 0.21) + (B > 0.43)", "sum([A, B, A])", "max(A, 0.37)",
    "A if np.any(B) else 2 * A", "float(A)", "int(A * 1.37)", "bool(A)", "round(A * 1.37)",
    "math.floor(A * 1.37)", "math.sin(A)", "math.hypot(A, B)", "complex(A)", "divmod(A, 2)[1]",
    "A.T", "A.real", "A.imag", "A.conj()", "A.copy()", "A.copy('K')", "A.ravel()", "A.ravel('K')",
    "A.ravel('A')", "A.flatten('F')", "A.reshape(-1)", "A.reshape(-1, order='A')", "A.view()",
    "A.astype(int)", "A.astype(bool)", "A.astype(float)", "A.astype(complex)", "A.astype(np.int8)",
    "A.astype(float, copy=False)", "A.item(0)", "A.tolist()[0]", "A.flat[1]", "A.flat[::2]",
    "A.squeeze()", "A.diagonal()", "A.sum()", "A.sum(0)", "A.prod(-1)", "A.max()", "A.mean(0)",
    "A.any()", "A.all(0)", "A.cumsum(0)", "A.cumprod()", "A.clip(0, 1)", "A.dot(B)", "A.trace()",
    "A[0]", "A[-1]", "A[::-1]", "A[1:]", "A[..., :2]", "A[None]", "A[[1, 0]]", "A[...]", "A[()]",
    "A[int(t)]", "A[..., int(t)]", "A[int(t), -int(t)]", "A[:, [0, int(t)]]", "A[COUNTS[1:]]",
    "np.array(A)", "np.asarray(A)", "np.asarray(A, float)", "np.array([A, B])", "np.copy(A)",
    "np.ascontiguousarray(A)", "np.asfortranarray(A)", "np.zeros_like(A)", "np.full_like(A, B)",
    "np.full(3, A)", "np.diag(A)", "np.triu(A)", "np.roll(A, 1)", "np.flip(A)", "np.tile(A, 2)",
    "np.atleast_2d(A)", "np.concatenate([A, B])", "np.stack([A, A], -1)", "np.append(A, B)",
    "np.insert(A, 1, B)", "np.delete(A, 0)", "np.pad(A, 1)", "np.pad(A, 1, 'edge')", "np.r_[A, B]",
    "np.split(A, [1])[1]", "np.broadcast_to(A, (2, 3))", "np.take(A, [0, int(t)])",
    "np.where(A, B, 0)", "np.where(A > 0.21, A, B)", "np.select([A > 0.21], [B], 1)",
    "np.maximum(A, B)", "np.fmin(A, B)", "np.sign(A)", "np.square(A)", "np.floor(A * 1.37)",
    "np.round(A, 1)", "np.logical_and(A, B)", "np.logical_not(A)", "np.add(A, B, dtype=float)",
    "np.exp(A / 9)", "np.tanh(A)", "np.sqrt(abs(A) + 1)", "np.heaviside(A - 0.21, 0.5)",
    "np.sum(A, keepdims=True)", "np.sum(A, dtype=bool)", "np.min(A, -1)", "np.var(A)",
    "np.nansum(A, 0)", "np.nanmax(A)", "np.count_nonzero(A)", "np.diff(A)", "np.sort(A)",
    "np.median(A)", "np.argmax(A)", "np.outer(A, B)", "np.inner(A, B)", "np.kron(A, B)",
    "np.vdot(A, A)", "np.cross(A, B)", "np.convolve(A, B)", "np.polyval(A, B)",
    "np.einsum('ii->i', A)", "np.einsum('ij->ji', A)", "np.einsum('...i,i', A, B)",
    "np.add.outer(A, B)", "np.add.reduce(A)", "np.maximum.accumulate(A)", "np.linalg.norm(A)",
    "np.linalg.solve(A + 9 * np.eye(3), B)", "np.fft.fft(A)", "np.fft.irfft(A)",
    "np.gradient(A)[0]", "np.average(A)",
    "np.trapezoid(A)", "np.interp(A, [0, 1], [2, 3])", "np.nan_to_num(A)",
    "np.searchsorted([0.21, 0.83], A * 1.01)", "np.linspace(A, B, 3)", "np.real_if_close(A * 1.0)",
]  # fmt: skip

STATEMENTS = [
    "A += B", "A -= t", "A *= B", "A /= 2", "A |= B", "A[0] = B", "A[0] = 2.6 * t", "A[-1] += t",
    "A[...] = B", "A[1:] = A[:-1]", "A[:, 0] = t", "A[[0, 0]] += t", "A[int(t)] = t",
    "A[..., int(t)] = B", "A[int(t)] += t", "A[A > 0.21] = t", "A.flat[::2] = B", "A.flat[1] = t",
    "A.flat = t", "A.fill(B)", "A.sort()", "A.shape = -1", "A.real = t", "A.imag[0] = t",
    "A.T[0] = t", "A.ravel()[1] = t", "A.reshape(-1)[0] = t", "np.fill_diagonal(A, B)",
    "np.add.at(A, [0, 0], B)", "np.copyto(A, B)", "np.put(A, [1], B)", "np.putmask(A, A > 0.21, B)",
    "np.multiply(A, B, out=A)", "np.negative(A, out=A, where=B > 0.21)", "np.clip(A, 0, t, A)",
    "np.cumsum(A, 0, out=A)", "np.nan_to_num(A, copy=False)[0] = t",
]  # fmt: skip

TIMES = (0.317, 0.771, 1.243, 1.709)
LARGEST = 60
"""The most entries of a variable, which keeps a program small."""


def _source(lines, names):
    body = [
        *lines,
        f"parts = [np.ravel(np.array(x, complex)) for x in [{', '.join(names)}]]",
        "return np.concatenate([np.real(x) + 0.37 * np.imag(x) for x in parts])",
    ]
    return "def f(t, y, p):\n    y, p = y.copy(), p.copy()\n" + "".join(f"    {x}\n" for x in body)


def compiled(source):
    """The function that a program defines."""
    scope = {"np": np, "math": math, "TABLE": TABLE, "COUNTS": COUNTS, "__name__": "program"}
    exec(source, scope)
    return scope["f"]


def arguments(time):
    """The arguments at one of the `TIMES`."""
    return np.float64(time), Y * (1 + 0.1 * time), P - 0.3 * time


def _runs(source, most):
    """Whether plain NumPy takes the program, and gives few and moderate numbers."""
    try:
        with np.errstate(all="raise"):
            results = [compiled(source)(*arguments(time)) for time in TIMES]
    except Exception:
        return False
    is_tame = all(np.all(np.abs(result) < 1e6) and result.size <= most for result in results)
    return is_tame and len({result.shape for result in results}) == 1


def program(seed, length=9):
    """The source of a function `f(t, y, p)` that returns all its variables as one real vector."""
    draw = random.Random(seed)
    names = [f"v{k}" for k in range(3)]
    lines = [f"{name} = {draw.choice(LEAVES)}" for name in names]
    while len(lines) < len(names[:3]) + length:
        is_statement = draw.random() < 0.5
        line = draw.choice(STATEMENTS if is_statement else EXPRESSIONS + LEAVES)
        for letter in "AB":
            line = _with_operand(line, letter, draw.choice(names))
        more = [] if is_statement else [f"v{len(names)}"]
        line = line if is_statement else f"{more[0]} = {line}"
        if _runs(_source([*lines, line], names + more), LARGEST * len(names + more)):
            lines.append(line)
            names += more
    return _source(lines, names)


def _with_operand(line, letter, name):
    return re.sub(rf"(?<![\w']){letter}(?![\w'])", name, line)
