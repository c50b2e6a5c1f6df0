"""Identify a sparse filter from a stream of its inputs and noisy outputs."""

import torch

import torchqmm as tq

torch.manual_seed(0)
taps = 200
truth = torch.zeros(taps)
truth[torch.randperm(taps)[:8]] = torch.randn(8)

sparsity = tq.Term(tq.Identity((taps,)), potential=tq.potentials.Lorentzian(0.02), weight=1e-3)
estimators = {
    "sparse": tq.OnlineSubspace(torch.zeros(taps), sparsity),
    "least squares": tq.OnlineSubspace(torch.zeros(taps)),
}
windows = torch.randn(1000 + taps - 1).unfold(0, taps, 1).flip(1)
for number, rows in enumerate(windows.split(10), 1):
    outputs = rows @ truth + 0.3 * torch.randn(len(rows))
    for online in estimators.values():
        online.update(rows, outputs)
    if number % 25 == 0:
        errors = (f"{name} {(online.x - truth).norm():.3f}" for name, online in estimators.items())
        print(f"error after {10 * number} samples:", ", ".join(errors))
