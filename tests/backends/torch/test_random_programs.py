"""Random programs in PyTorch, rich in dtypes, views and writes, against plain calls."""

import pytest
import torch
from torch.autograd import forward_ad

from random_programs import Fuzzer, seeds, split

# In PyTorch's forward mode a remainder shares its tangent with its operand, so it is cloned.
EXPRESSIONS = """
    {a} + {b}; {a} - {b}; {a} * {b}; {a} + {k}; {k} - {a}; {a} * {k}; {a} / {k}; -{a}; {a} ** {n}
    {a} / (1 + {b} * {b}); {a}.long() // {k}; ({a} % {k}).clone(); {a}.fmod({k}).clone()
    2 ** {a}.clamp(-3, 3)
    torch.div({a}, {k}, rounding_mode="trunc"); torch.add({a}, {b}, alpha={n}); {a}.square()
    {a}.sin(); {a}.tanh(); {a}.sigmoid(); {a}.abs(); {a}.sign(); {a}.relu(); {a}.floor()
    {a}.round()
    {a}.clamp({k}, 3); torch.maximum({a}, {b}); torch.min({a}, {b}); torch.lerp({a}, {b}, 0.3)
    {a} > {k}; {a} <= {b}; {a} == {b}; {a} & {b}; {a} | {b}; {a} ^ {b}; ~{a}; {a}.logical_not()
    torch.where({a} > 0, {b}, {c}); torch.where({a} > 0, {k}, {b}); torch.where({a} > 0, 1, {k})
    {a}.masked_fill({b} > 0, {k}); torch.heaviside({a}.long(), {b})
    {a}.long(); {a}.int(); {a}.bool(); {a}.float(); {a}.double(); {a}.to({b}); {a}.type_as({b})
    ({a} * 3).long(); ({a}.abs() * 40).clamp(max=255).to(torch.uint8); torch.as_tensor({a})
    {a}.sum(); {a}.sum({d}); {a}.mean({d}, keepdim=True); {a}.prod({d}); {a}.cumsum({d})
    {a}.sum(dtype=torch.int64); {a}.any({d}); {a}.all(); {a}.amax({d}); {a}.max(); {a}.diff(dim={d})
    {a}.max({d}).values; {a}.min({d})[1]; {a}.argmax(); {a}.argmin({d}); {a}.softmax({d}); {a}.var()
    {a}.norm(dim={d}); {a}.logsumexp({d}); {a} @ {b}; {a} @ {b}.mT; torch.outer({a}, {b})
    torch.einsum("ij->ji", {a}); torch.einsum("...i,...i", {a}, {b}); {a}.trace()
    torch.linalg.inv({a} @ {a}.T + torch.eye(len({a}))); F.dropout({a}, training=False)
    {a}.T; {a}.mT; {a}.mH; {a}.transpose(0, -1); {a}.flip({d}); {a}.roll({n}, {d}); {a}.repeat(2, 1)
    {a}.reshape(-1); {a}.view(-1); {a}.flatten(); {a}.reshape(-1, 2); {a}.contiguous(); {a}.clone()
    {a}.reshape(-1); {a}.T.reshape(-1); {a}.T * 2; {a}.T.contiguous(); {a}.T.clone(); {a}.T.double()
    {a}[0]; {a}[-1]; {a}[1:]; {a}[::2]; {a}[..., 0]; {a}[:, 1:]; {a}[None]; {a}[[1, 0]]; {a}[0, 1]
    {a}[{i}]; {a}[:, {i}]; {a}[{i}, 1:]; {a}[..., {i}]; {a}[{i}, [1, 0]]; {a}[({b} > 0).long()]
    {a}[None][0, :, torch.stack([{i}, {i} * 0])]; {a}[:, ({b} > 0).long()]
    {a}.unbind({d})[0]; {a}.chunk(2, {d})[-1]; {a}.squeeze(); {a}.diagonal(); {a}.diag(); {a}.tril()
    {a}.expand(2, *{a}.shape); {a}.expand_as({b}); {a}.detach(); +{a}; F.pad({a}, (1, 0), value={k})
    torch.cat([{a}, {b}], {d}); torch.stack([{a}, {b}], {d}); torch.broadcast_tensors({a}, {b})[1]
    torch.zeros_like({a}); torch.full_like({a}, {k}); {a}.new_ones(3, 2).T; torch.arange(3)
    torch.zeros(2, 3, dtype=x.dtype); torch.tensor({k}); W; W.T * {a}; W.T.clone(); W[{i}]
    {a}.index_add({d}, torch.tensor([1, 1]), {b}); {a} * len({b}); {a} * (2 if {b}.sum() > 0 else 3)
    {a} * (bool({b}.sum() > 0) + True); {a} if {b}.reshape(-1)[0] > 0 else {a} * 2
"""
WRITES = """
    {a}.add_({b}); {a}.mul_({k}); {a}.sub_({k}); {a}.clamp_(-1, 1); {a}.neg_(); {a}.tanh_()
    {a}.copy_({b}); {a}.fill_({k}); {a}.zero_(); {a}.masked_fill_({b} > 0, {k}); {a}.gt_({b})
    F.relu({a}, inplace=True); {a}.unsqueeze_(0); {a}.t_()
    {a}.index_add_(0, torch.tensor([0]), {b})
    {a} += {b}; {a} *= {k}; {a} /= 2; {a} %= 2; {a} **= 2; {a} &= {b}; {a} ^= {b}
    {a}[0] = {k}; {a}[-1] = {b}; {a}[0] += x[1, 1]; {a}[..., 0] = {b}; {a}[1:] = {b}; {a}[...] = {b}
    {a}[0, 1] = x[0, 0]; {a}[0][0] -= x[1, 2]; {a}[[0, 0]] = {b}; {a}[:, 1:] = {a}[:, :-1]
    {a}[{a} > 0] = {k}; {a}[{i}] = {b}; {a}[{i}] += 1; {a}[{i}][0] += x[0, 1]; {a}[:, {i}] = {k}
    {a}.reshape(-1)[0] = x[1, 0]; {a}.flatten()[-1] += 2; {a}.contiguous().mul_(2); {a}.T[0] = {k}
"""


class TorchFuzzer(Fuzzer):
    templates = [f"{{v}} = {x}" for x in split(EXPRESSIONS)] + split(WRITES)
    varying_index = "(x[{}, {}] > 0).long()"

    def namespace(self):
        weights = torch.linspace(-1, 2, 6, dtype=torch.float64).view(3, 2)
        return {"torch": torch, "F": torch.nn.functional, "W": weights}

    def variables(self, function):
        """A write to the argument or to `W` is illegal, as is all that autograd refuses."""
        for sign in (1, -1):
            x = sign * torch.linspace(0.2, 1.3, 6, dtype=torch.float64).view(2, 3)
            weights = function.__globals__["W"]
            with forward_ad.dual_level():
                variables = function(forward_ad.make_dual(x.requires_grad_(), torch.ones_like(x)))
            assert (x._version, weights._version) == (0, 0)
            assert self.joined(variables).abs().max() < 1e4
        return variables

    def plain(self, function):
        def call(x, direction):
            with forward_ad.dual_level():
                dual = function(forward_ad.make_dual(torch.tensor(x), torch.tensor(direction)))
                return [part.numpy() for part in forward_ad.unpack_dual(dual)]

        return call

    def joined(self, variables):
        return torch.cat([x.reshape(-1).double() for x in variables])

    def asarray(self, values):
        return torch.tensor(values)


@pytest.mark.steps_over_a_jump
def test_a_recording_is_exact_or_is_refused():
    TorchFuzzer().check(seeds(in_ci=24))
