"""Learn a regularizer's filters, weight and scale for sparse-view CT, by implicit gradients."""

import torch
import training_data
from tqdm import tqdm

import torchqmm as tq

arguments = training_data.parse(__doc__, steps=60)
batches, truth = training_data.load(arguments)
A, scan = training_data.scanner(arguments)
test_data = scan(truth)

# Start from the differences to a pixel's eight neighbours, which share one norm.
filters = torch.eye(9)[[1, 3, 5, 7, 0, 2, 6, 8]].view(8, 3, 3)
filters[:, 1, 1] = -1
filters = torch.nn.Parameter(filters * torch.tensor([0.6] * 4 + [0.3] * 4).view(8, 1, 1))
R = tq.Convolution(A.in_shape, filters)
R.group_dims = 1
root = tq.potentials.SmoothedPower
model = tq.nn.Reconstruction(
    A, R, root, weight=0.6, scale=0.005, stop=tq.stopping.Stationarity(1e-3)
).to(arguments.device)

groups = [{"params": [filters], "lr": 0.02}, {"params": [model.log_weight, model.log_scale]}]
adam = torch.optim.Adam(groups, lr=0.05)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, arguments.steps)
for step, images in enumerate(bar := tqdm(batches, total=arguments.steps), 1):
    data = scan(images)
    loss = (model(data) - images).square().mean((1, 2, 3)).log().mean()
    adam.zero_grad()
    loss.backward()
    adam.step()
    schedule.step()
    with torch.no_grad():  # A constant image should cost nothing.
        filters -= filters.mean((1, 2), keepdim=True)
    bar.set_postfix(weight=model.weight.item(), scale=model.scale.item())
    if step % 20 == 0 or step == arguments.steps:
        state = {"model": model.state_dict(), "adam": adam.state_dict(), "step": step}
        training_data.save(state, arguments.output / "checkpoint.pt")

with torch.no_grad():
    # Total variation gets the advantage of being tuned on the test images themselves.
    sweep = [
        tq.nn.Reconstruction(
            A, weight=0.25 * 2 ** (k / 2), scale=0.002, stop=tq.stopping.Stationarity(1e-3)
        )(test_data)
        for k in range(2, 10)
    ]
    best = max(sweep, key=lambda images: training_data.psnr(images, truth))
    results = {"FBP": tq.fbp(A, test_data), "best TV": best, "learnt": model(test_data)}
training_data.show(results, truth, arguments.output / "result.png")
