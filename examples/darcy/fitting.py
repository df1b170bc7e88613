"""The training loop and the error, which are the same for every model."""

import time
from collections.abc import Iterable, Sequence

import torch
from data import Samples
from network import predict
from torch import Tensor
from torch.nn import Module

BATCH = 4
_RATE = 0.02


class _Muon(torch.optim.Optimizer):  # type: ignore[misc, unused-ignore]
    """Momentum whose singular values are brought near 1, which in few steps beats Adam.

    torch.optim.Muon works in bfloat16, and on most CPUs would take longer than the rest of a step.
    """

    def __init__(self, matrices: Iterable[Tensor]) -> None:
        super().__init__(matrices, {"lr": _RATE})

    def step(self) -> None:
        (group,) = self.param_groups
        for matrix in group["params"]:
            if matrix.grad is None:
                continue
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            momentum.lerp_(matrix.grad, 0.1)
            direction = _orthogonalised(matrix.grad.lerp(momentum, 0.9).flatten(1))
            matrix.data.sub_(direction.view_as(matrix), alpha=group["lr"])


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Five steps of Newton and Schulz's iteration, with the coefficients of torch.optim.Muon."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


def _optimisers(network: Module) -> list[torch.optim.Optimizer]:
    """Muon for the real matrices between hidden units, and Adam for the rest."""
    matrices: list[Tensor] = []
    others: list[Tensor] = []
    for weights in network.parameters():
        is_matrix = weights.squeeze().dim() == 2 and min(weights.shape[:2]) >= 8
        (matrices if is_matrix else others).append(weights)
    return [_Muon(matrices), torch.optim.Adam(others, _RATE, betas=(0.9, 0.99))]


def relative_errors(found: Tensor, true: Tensor) -> Tensor:
    """For each field, the L2 norm of the error over that of the true pressure."""
    return (found - true).norm(dim=(-2, -1)) / true.norm(dim=(-2, -1))


def _errors(network: Module, samples: Samples, chosen: Tensor) -> Tensor:
    found = predict(network, samples.signs[chosen], samples.inset) * samples.pressure_unit
    return relative_errors(found, samples.pressures[chosen])


def mean_error(network: Module, samples: Samples) -> float:
    batches = torch.arange(len(samples.signs)).split(max(1, 4096 // samples.side**2))
    with torch.no_grad():
        return float(torch.cat([_errors(network, samples, batch) for batch in batches]).mean())


def train(network: Module, sets: Sequence[Samples], steps: int, seed: int) -> None:
    """The sets take turns. The seed decides the order of their fields, alike for every model."""
    generator = torch.Generator().manual_seed(seed)
    waiting: list[list[Tensor]] = [[] for _ in sets]
    optimisers = _optimisers(network)

    def share_of_rate(step: int) -> float:
        """Rises for twenty steps, and falls to 0 at the end."""
        return min((step + 1) / 20, (steps - step) / steps)

    schedules = [torch.optim.lr_scheduler.LambdaLR(one, share_of_rate) for one in optimisers]
    start, recent = time.process_time(), []
    for step in range(1, steps + 1):
        samples, batches = sets[step % len(sets)], waiting[step % len(sets)]
        if not batches:
            batches += torch.randperm(len(samples.signs), generator=generator).split(BATCH)
        loss = _errors(network, samples, batches.pop()).mean()
        network.zero_grad()
        torch.autograd.backward(loss)
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            schedule.step()
        recent.append(loss.item())
        if step % 100 == 0 or step == steps:
            error, seconds = sum(recent) / len(recent), time.process_time() - start
            print(f"step {step} of {steps}: error {error:.4f}, {seconds:.0f} s", flush=True)
            recent.clear()
