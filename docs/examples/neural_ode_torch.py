"""A neural ODE learns a spiral, trained with torch.optim."""

import torch

import rkadjoint as rka


class Field(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(2, width), torch.nn.Tanh(), torch.nn.Linear(width, 2)
        )

    def forward(self, t, y):
        return self.layers(y)


def train(iterations=200, width=32):
    torch.manual_seed(0)
    times, starts = torch.linspace(0, 2, 9), torch.randn(16, 2)
    spiral = torch.tensor([[-0.2, 1.5], [-1.5, -0.2]])
    targets = starts @ torch.linalg.matrix_exp(times[:, None, None] * spiral)

    field, losses = Field(width), []
    optimiser = torch.optim.Adam(field.parameters(), lr=0.02)
    for _ in range(iterations):
        optimiser.zero_grad()
        loss = (rka.solve(field, (0, 2), starts, t_eval=times).ys - targets).square().mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return losses


if __name__ == "__main__":
    losses = train()
    print(f"loss {losses[0]:.4f} -> {losses[-1]:.4f}")
