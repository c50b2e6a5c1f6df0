"""Learn a regularizer's filters, strength and scale for sparse-view CT, by implicit gradients."""

import torch
import training_data
from tqdm import tqdm

import torchqmm as tq

arguments = training_data.parse(__doc__, steps=200, images="photos")
batches, truth = training_data.load(arguments)
A, scan = training_data.scanner(arguments)
test_data = scan(truth)

# Start from the piecewise-linear framelet, with room to grow to 5 × 5.
impulse = torch.zeros(5, 5)
impulse[2, 2] = 1
filters = torch.nn.Parameter(tq.Framelet((5, 5), levels=1)(impulse))
R = tq.Convolution(A.in_shape, filters)
model = tq.nn.Reconstruction(A, R, strength=0.7, scale=0.01, tolerance=3e-3).to(arguments.device)

groups = [{"params": [filters], "lr": 0.01}, {"params": [model.log_strength, model.log_scale]}]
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
    bar.set_postfix(strength=model.strength.item(), scale=model.scale.item())
    if step % 20 == 0 or step == arguments.steps:
        state = {"model": model.state_dict(), "adam": adam.state_dict(), "step": step}
        training_data.save(state, arguments.output / "checkpoint.pt")

with torch.no_grad():
    # Total variation gets the advantage of being tuned on the test images themselves.
    sweep = [
        tq.nn.Reconstruction(A, strength=0.25 * 2 ** (k / 2), scale=0.002, tolerance=1e-3)(
            test_data
        )
        for k in range(10)
    ]
    best = max(sweep, key=lambda images: training_data.psnr(images, truth))
    results = {"FBP": tq.fbp(A, test_data), "best TV": best, "learnt": model(test_data)}
training_data.show(results, truth, arguments.output / "result.png")
