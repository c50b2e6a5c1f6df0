"""Train a small network as the regularizer of sparse-view CT, through `Smooth`."""

import torch
import training_data
from torch import nn
from tqdm import tqdm

import torchqmm as tq


class Energy(nn.Module):
    """Two layers of filters, and the sum over the pixels of the length of what they give."""

    def __init__(self, width=8):
        super().__init__()
        self.first = nn.Conv2d(1, width, 3, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.log_weight = nn.Parameter(torch.tensor(0.0))

    def forward(self, x):
        filters = self.first.weight - self.first.weight.mean((2, 3), keepdim=True)
        edges = nn.functional.conv2d(x[:, None], filters)  # A constant image costs nothing.
        features = edges + self.second(0.1 * (edges / 0.1).tanh())
        return self.log_weight.exp() * (features.square().sum(1) + 0.02**2).sqrt().sum((1, 2))


arguments = training_data.parse(__doc__, steps=80)
batches, truth = training_data.load(arguments)
A, scan = training_data.scanner(arguments)
test_data, energy = scan(truth), Energy().to(arguments.device)
regularizer = tq.Smooth(energy, A.in_shape)


def reconstruct(data):
    f = tq.Term(A, data) + regularizer
    return tq.solve(f, tq.fbp(A, data, "hann"), stop=tq.stopping.Stationarity(3e-3)).x


with torch.no_grad():
    results = {"FBP": tq.fbp(A, test_data), "untrained": reconstruct(test_data)}
groups = [{"params": [energy.first.weight, energy.second.weight]}]
adam = torch.optim.Adam([*groups, {"params": [energy.log_weight], "lr": 0.05}], lr=0.02)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, arguments.steps)
for step, images in enumerate(tqdm(batches, total=arguments.steps), 1):
    loss = (reconstruct(scan(images)) - images).square().mean((1, 2, 3)).log().mean()
    adam.zero_grad()
    loss.backward()
    adam.step()
    schedule.step()
    if step % 20 == 0 or step == arguments.steps:
        state = {"model": energy.state_dict(), "adam": adam.state_dict(), "step": step}
        training_data.save(state, arguments.output / "checkpoint.pt")

with torch.no_grad():
    results["trained"] = reconstruct(test_data)
training_data.show(results, truth, arguments.output / "result.png")
