"""What one iteration asks of a GPU, counted on a pretend device.

python -m scripts.benchmarks.launches [--list] [NAME ...]
"""

import argparse
import itertools
import json
from functools import partial
from pathlib import Path

import torch

from scripts.benchmarks import pretend

# isort: split
import torchqmm as tq
from torchqmm.cli import check_cases
from torchqmm.cli.check_cases import turn
from torchqmm.kernels.runtime.gpu import random_like
from torchqmm.operators.channels import Channels
from torchqmm.restoration.priors import plain
from torchqmm.solvers import scaling

SHAPE, NEVER = (8, 9), tq.stopping.Stationarity(0)


def ct(like, model="line", cone=False):
    geometry = tq.ParallelBeam(turn(2) / 2 + 0.3, 11)
    if cone:
        geometry = tq.ConeBeam(turn(2) + 0.3, (2, 9), 1.5, 20, 30)
    A = tq.Projector(geometry, (2,) * cone + SHAPE, model=model).to(like.device)
    y = random_like(like, *A.out_shape)
    edges = tq.Term(tq.Gradient(A.in_shape), None, tq.potentials.SmoothedIdentity(0.01), 0.5)
    return tq.Term(A, y, weight=1 + y) + edges


def deblurring(like, kernel):
    blur = Channels(tq.Convolution(SHAPE, kernel, "valid").to(like.device), 3)
    edges = plain(blur.in_shape, None, tq.potentials.SmoothedIdentity(0.01), 0.01)
    return tq.Term(blur, random_like(like, *blur.out_shape)) + edges


def inpainting(like):
    image = random_like(like, 3, *SHAPE)
    patches = plain(image.shape, torch.eye(16), tq.potentials.Lorentzian(0.1), 1.0)
    return tq.Term(tq.Identity(image.shape), image, weight=image[0] > 0.5) + patches.to(like.device)


POSITIVE = {"bounds": (0, None)}
PROBLEMS = {
    "CT, line": (ct, POSITIVE),
    "CT, line, no bounds": (ct, {}),
    "CT, fourier": (partial(ct, model="fourier"), POSITIVE),
    "CT, separable cone": (partial(ct, model="separable", cone=True), POSITIVE),
    "CT, line, float64": (lambda like: ct(like.double()), POSITIVE),
    "deblurring, Gaussian": (partial(deblurring, kernel=torch.ones(3, 3)), {}),
    "deblurring, any kernel": (partial(deblurring, kernel=torch.ones(8, 8).tril()), {}),
    "inpainting": (inpainting, {}),
}


def iterations(name):
    """The events of iterations five to eight, the last of which renews the preconditioner.

    The preconditioner takes the form that it has at real sizes.
    """
    scaling._HALVED_FROM = 4
    (make, options), marks = PROBLEMS[name], []
    f = make(torch.empty(0, device=pretend.DEVICE))

    def mark(_):
        marks.append(len(pretend.events))

    tq.solve(f, max_iter=8, stop=NEVER, callback=mark, **options)
    return [pretend.events[a:b] for a, b in itertools.pairwise(marks[3:])]


def inner_iteration(bounds):
    """The events of `QMMOptimizer` between two of its waits, and those of a whole step."""
    f = ct(torch.empty(0, device=pretend.DEVICE))
    x = torch.zeros(SHAPE, device=pretend.DEVICE)
    optimizer = tq.QMMOptimizer([x], f, 1e-2, 1, stop=NEVER, bounds=bounds)
    optimizer.step()
    with pretend.counting() as step:
        optimizer.step()
    waits = [k for k, (kind, _, place) in enumerate(step) if kind == "wait" and "pcg" in place]
    return step[waits[0] + 1 : waits[1] + 1], step


def products():
    """Launch the kernels of every operator, and those of FBP."""
    like = torch.empty(0, device=pretend.DEVICE)
    for make in check_cases.OPERATORS.values():
        A = make().to(like.device)
        for batch in (1, 4):
            y = A(random_like(like, batch, *A.in_shape))
            A.adjoint(y)
    for A in (check_cases.fan("line"), check_cases.cone("line")):
        tq.fbp(A, random_like(like, *A.out_shape).requires_grad_()).sum().backward()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {list(PROBLEMS)}; or `products`")
    parser.add_argument("--list", action="store_true", help="print every event")
    parser.add_argument("--kernels", type=Path, help="write there what has been launched")
    arguments = parser.parse_args()

    def show(name, events, renewing=""):
        counts = pretend.tally(events)
        print(
            f"| {name} | {counts['launch']} | {renewing} | {counts['wait']} | {counts['upload']} |"
        )
        print(*(f"    {each}\n" for each in events if arguments.list), sep="", end="", flush=True)

    if arguments.names == ["products"]:
        products()
    else:
        print("| problem | launches | every eighth | waits | uploads |\n|---|---|---|---|---|")
        for name in arguments.names or PROBLEMS:
            first, *_, last = iterations(name)
            show(name, first, pretend.tally(last)["launch"])
        for bounds in [] if arguments.names else [None, (0, None)]:
            show(f"QMM's inner iteration, bounds {bounds}", inner_iteration(bounds)[0])
    if arguments.kernels:
        arguments.kernels.write_text(json.dumps(list(pretend.kernels.values())))


if __name__ == "__main__":
    with pretend.Present():
        main()
