"""Train a small CNN between data-consistency layers (MoDL), and the same CNN on FBP alone."""

import argparse

import torch
import training_data
from torch import nn
from tqdm import tqdm

import torchqmm as tq


class Denoiser(nn.Sequential):
    def __init__(self, width=16):
        hidden = [
            m
            for d in (1, 2, 1)
            for m in (nn.Conv2d(width, width, 3, padding=d, dilation=d), nn.ReLU())
        ]
        super().__init__(
            nn.Conv2d(1, width, 3, padding=1), nn.ReLU(), *hidden, nn.Conv2d(width, 1, 3, padding=1)
        )

    def forward(self, x):
        return x + super().forward(x)


class Network(nn.Module):
    """With no rounds, the CNN only cleans up FBP."""

    def __init__(self, A, rounds):
        super().__init__()
        self.A, self.rounds, self.denoiser = A, rounds, Denoiser()
        # The variance of the data over that of the CNN's errors. Less would let the noise back in.
        weight = 15 + (training_data.deviation(arguments) / 0.02) ** 2
        self.consistency = tq.nn.DataConsistency(
            A, weight=weight, stop=tq.stopping.Stationarity(1e-2)
        )

    def forward(self, data):
        x = tq.fbp(self.A, data)
        for _ in range(self.rounds):
            x = self.consistency(self.denoiser(x), data)
        return x if self.rounds else self.denoiser(x)


def train(model, name, steps):
    batches, _ = training_data.load(argparse.Namespace(**vars(arguments) | {"steps": steps}))
    adam = torch.optim.Adam(
        [{"params": model.denoiser.parameters()}, {"params": model.consistency.parameters()}]
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(adam, [5e-3, 0.02], total_steps=steps)
    for step, images in enumerate(bar := tqdm(batches, name, steps), 1):
        loss = (model(scan(images)) - images).square().mean().log()
        adam.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        adam.step()
        schedule.step()
        bar.set_postfix(log_mse=loss.item(), refresh=False)
        if step % 50 == 0 or step == steps:
            state = {"model": model.state_dict(), "adam": adam.state_dict(), "step": step}
            training_data.save(state, arguments.output / f"{name}.pt")
    with torch.no_grad():
        return model(test_data)


arguments = training_data.parse(__doc__, steps=225)
_, truth = training_data.load(arguments)
A, scan = training_data.scanner(arguments)
test_data = scan(truth)
results = {
    "FBP": tq.fbp(A, test_data),
    # Its steps are cheaper, so it gets more of them.
    "CNN on FBP": train(Network(A, 0).to(arguments.device), "cnn", 3 * arguments.steps),
    "with data consistency": train(Network(A, 2).to(arguments.device), "modl", arguments.steps),
}
training_data.show(results, truth, arguments.output / "result.png")
