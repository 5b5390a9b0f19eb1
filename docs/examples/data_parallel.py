"""A neural ODE under DistributedDataParallel. Run it with

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 data_parallel.py
"""

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import rkadjoint as rka


class NeuralOde(torch.nn.Module):
    """The solve goes inside the wrapped module, so that gradients are reduced once per batch."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        layers = torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2)
        self.field = torch.nn.Sequential(*layers).double()

    def forward(self, y0):
        return rka.solve(lambda t, y: self.field(y), (0, 1), y0, rtol=1e-10, atol=1e-12).y_final


def train(model, rank=0, processes=1, iterations=3):
    """Each process takes its share of the batch. Returns the last gradient."""
    batch = torch.linspace(-1, 1, 32, dtype=torch.float64).reshape(16, 2)[rank::processes]
    optimiser = torch.optim.SGD(model.parameters(), lr=0.1)
    for _ in range(iterations):
        optimiser.zero_grad()
        model(batch).square().mean().backward()
        optimiser.step()
    return torch.cat([parameter.grad.ravel() for parameter in model.parameters()])


if __name__ == "__main__":
    dist.init_process_group("gloo")
    gradient = train(DistributedDataParallel(NeuralOde()), dist.get_rank(), dist.get_world_size())
    print(gradient.tolist())
    dist.destroy_process_group()
