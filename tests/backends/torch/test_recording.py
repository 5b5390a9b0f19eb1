"""Each recorded function against PyTorch's own value and derivative.

One Euler step of size 1 gives `y + f(y)`, and many functions share a model, to compile less.
"""

import pytest
import torch
from torch.nn import functional as F

import rkadjoint as rka
from frameworks import assert_close

GENERATOR = torch.Generator().manual_seed(0)
W, V, B, KERNEL = (
    torch.randn(shape, generator=GENERATOR, dtype=torch.float64)
    for shape in ((3, 3), (2, 3), (3,), (2, 2, 2))
)
INDEX, KNOTS = torch.tensor([2, 0, 0]), torch.linspace(-2, 2, 9, dtype=torch.float64)
ORDINARY = torch.tensor([[0.3, -0.7, 0.9], [0.55, 0.2, -0.4]], dtype=torch.float64)
AT_KINKS = torch.tensor([[0.0, 1.0, 1.0], [1.0, -1.0, 0.0]], dtype=torch.float64)

UNARY = (
    "sin cos tan sinh cosh tanh asin acos atan arcsinh atanh exp exp2 expm1 log1p erf erfc sigmoid "
    "neg abs sign square floor ceil trunc round frac reciprocal sinc deg2rad rad2deg"
)
ACTIVATIONS = (
    "relu relu6 hardtanh leaky_relu softplus logsigmoid softsign tanhshrink silu mish elu celu "
    "selu gelu hardswish"
)


def entrywise(x):
    size = x.abs()
    yield from (getattr(torch, name)(x) for name in UNARY.split())
    yield from (getattr(F, name)(30 * x) for name in ACTIVATIONS.split())
    yield from (size.sqrt(), size.rsqrt(), size.log(), size.log2(), size.log10(), size**1.5, 2**x)
    yield from (x**2, x**3, x**4, x.pow(2), size**x, 1 - x, 2 / x, x % 0.25, x.fmod(0.25), +x)
    yield from (torch.add(x, B, alpha=2), x.sub(B, alpha=3), x.div(0.25, rounding_mode="floor"))
    yield from (torch.atan2(x, B), torch.hypot(x, B), torch.logaddexp(x, B), x.lerp(B, size))
    yield from (torch.addcmul(x, x, B, value=2), torch.addcdiv(x, B, x), (size + 1).acosh())
    yield from (F.gelu(x, approximate="tanh"), F.softplus(x, 2, 1), F.elu(x, 2.0), F.prelu(x, B))
    yield from (torch.special.expit(900 * x), F.leaky_relu(x, 0.3), F.celu(x, 2.0))


def kinks(x):
    yield from (getattr(F, name)(x) for name in ACTIVATIONS.split())
    yield from (x.abs(), x.clamp(0, 1), x.clamp_min(0), x.clamp(max=1), torch.max(x, x.flip(0)))
    yield from (x.clamp(min=x.flip(0)), x.clamp_max(x.flip(0)), x.clamp(-1, 0), x.clamp(0, 0))
    yield from (x.max(), x.amax(1), x.amin((0, 1)), x[0, :1].norm(), x.norm(p=1), x.min())
    yield from (*x.max(1), *torch.min(x, dim=0, keepdim=True), x.argmax(), x.argmin(1))
    yield from (torch.where(x > 0, x, 0.5), x.where(x <= 0, B), x.masked_fill(x == 1, 2.0))
    yield from (((x > 0) & ~(x > 0.5) | (x < 0)) * x, (x > 0).sum() * x, (x > 0).any(0).double())


def algebra(x):
    yield from (x.sum(), x.sum(0), x.mean(dim=-1, keepdim=True), x.prod(1), x.sum(axis=(0, 1)))
    yield from (x.var(), x.std(1, unbiased=False), x.var(0, correction=0), x.cumsum(1), x.diff())
    yield from (x.norm(), x.norm(3, 1), torch.linalg.norm(x, dim=0), torch.linalg.vector_norm(x))
    yield from (
        x.logsumexp(1),
        x.softmax(-1),
        F.log_softmax(x, dim=0),
        F.normalize(x),
        x.cumprod(0),
    )
    yield from (x @ W, W @ x.T, x[0] @ x[1], torch.mv(W, x[0]), x[0].outer(B), F.linear(x, W, B))
    yield from (
        torch.addmm(B, x, W),
        torch.bmm(x[None], x.T[None]),
        torch.tensordot(x, V),
        x[:, :2].trace(),
    )
    yield from (torch.einsum("bi,ij,bj->b", x, W, x), torch.einsum("...i,ji", x, W))
    yield from (torch.einsum("ii->i", x.T @ x), torch.einsum("ij->", [x]), torch.linalg.cross(x, V))
    yield from (torch.linalg.solve(W + x[0], x[1]), (W * x[0]).inverse(), torch.det(x @ V.T))
    yield from (
        F.layer_norm(x, (3,), B, B),
        F.group_norm(x, 1, B, B),
        F.batch_norm(x, B, B**2, B, B),
    )
    yield from (F.conv1d(x, KERNEL, B[:2], padding=1), F.conv1d(x[None], KERNEL, dilation=2))
    yield F.conv2d(x[None, None], KERNEL[:, None], stride=(1, 2), padding=1)
    yield from (F.rms_norm(x, (3,), B), F.glu(x, 0), F.bilinear(x, x, W[None], B[:1]))
    yield torch.gru_cell(x, x[:, :1], W, B[:, None], B, -B)
    yield F.conv2d(x[None], W[None, None], padding="same")


def rearranging(x):
    yield from (
        x.T,
        x.view(3, 2),
        x.roll(1, 1),
        x.flip(0),
        x.repeat(1, 2),
        x[:, INDEX],
        x[..., None, 1:],
    )
    yield from (torch.cat([x, V]), torch.stack([x[0], B], dim=1), *x.chunk(2, 1), *x.unbind(0))
    yield from (x.gather(1, INDEX[None]), x[V > 0], x[0].diag(), x.tril(), x[0].expand_as(W))
    yield from (F.pad(x, (1, 0)), F.pad(x, (0, 1), value=2.0), F.pad(x[None], (1, 1), "circular"))
    yield from (*torch.meshgrid(x[0], B, indexing="ij"), x.detach() * x, x.data, x.to(V), V.to(x))
    yield from (x.index_add(1, INDEX, x), x.new_zeros(2, 3).scatter_add_(1, INDEX[None], x))
    yield from (KNOTS[(x * 4).long() + 4] * x, KNOTS[torch.searchsorted(KNOTS, x[0, 0])])
    yield from (x.new_tensor([1, 2]), torch.full_like(x, 3), torch.arange(3) * x, x * x.size(1))


def writing(x):
    out = torch.zeros(2, 3, dtype=x.dtype)
    row, entry = out[1], out[0, 0]
    out[0, 0], out[:, 1] = x[0, 0] * x[1, 1], x[:, 2]
    row += x[0]
    out[0][2] -= x[1, 0]
    out.T[0].mul_(2).add_(1)
    matrix = W.clone()
    matrix[0, 1], matrix[2] = x[0, 0], 1.5
    masked = x * 2
    masked[x < 0] = 0
    yield from (out, entry, matrix @ x[0], masked, F.relu(x * 3, inplace=True), x.clone().tanh_())


@pytest.mark.parametrize(
    ("parts", "x"),
    [(parts, ORDINARY) for parts in (entrywise, kinks, algebra, rearranging, writing)]
    + [(kinks, AT_KINKS)],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_values_and_derivatives_are_those_of_pytorch(parts, x):
    def joined(x):
        return torch.cat([part.reshape(-1) for part in parts(x)])

    def stepped(x):
        start = torch.zeros_like(joined(x))
        options = {"method": "euler", "dt": 1.0, "engine": "native"}
        return rka.solve(lambda t, y, x: joined(x), (0, 1), start, x, **options).y_final

    direction = torch.randn(x.shape, generator=GENERATOR, dtype=x.dtype)
    sizes = [part.numel() for part in parts(x)]
    found, right = (torch.func.jvp(g, (x,), (direction,)) for g in (stepped, joined))
    for ours, theirs in zip(found, right, strict=True):
        for k, pair in enumerate(zip(ours.split(sizes), theirs.split(sizes), strict=True)):
            torch.testing.assert_close(*pair, rtol=1e-11, atol=1e-12, msg=f"part {k}: {pair}")


def test_a_model_sees_the_dtypes_that_pytorch_would_give():
    def dtypes(t, y):
        whole, truth = y.long(), y > 0
        results = t * y, t * whole, whole * 2, whole / 2, whole * 0.5, truth + truth, truth.sum()
        return [x.dtype for x in (*results, truth * y, y * B[0], y[0] * B[0], y.double(), y * B)]

    def f(t, y):
        seen.append(dtypes(t, y))
        return -y

    seen = []
    found = rka.solve(f, (0, 1), torch.ones(3), engine="native")
    assert len(seen) > 2
    assert all(each == dtypes(torch.tensor(0.0), torch.ones(3)) for each in seen)
    assert_close(found.y_final, torch.ones(3).neg().exp(), 1e-4)
