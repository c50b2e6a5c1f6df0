"""One reconstruction shared between processes, and what it costs each of them.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 scripts/distributed.py views
torchrun --nproc-per-node 2 --master-addr 127.0.0.1 scripts/distributed.py slabs
torchrun --nproc-per-node 2 --master-addr 127.0.0.1 scripts/distributed.py cone
"""

import argparse
import os
import resource

import torch
import torch.distributed as dist

import torchqmm as tq
from torchqmm.distributed import Slabs, SplitCone, SplitViews, my_views

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("split", choices=["views", "slabs", "cone"])
parser.add_argument("--size", type=int, default=64)
parser.add_argument("--views", type=int, default=32)
parser.add_argument("--iterations", type=int)
parser.add_argument("--checkpoint", help="a file name; the run continues from it if it exists")
arguments = parser.parse_args()

device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if torch.cuda.is_available() else "cpu")
if device.type == "cuda":
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

size, shape = arguments.size, (arguments.size,) * 3
angles = torch.arange(arguments.views, dtype=torch.float64) * (2 * torch.pi / arguments.views)
truth = tq.phantoms.shepp_logan(shape)
geometry = tq.ConeBeam(angles, (size, size), 1.5, 4 * size, 6 * size)
if arguments.split == "views":
    A, gradient = SplitViews(tq.Projector(geometry[my_views()], shape)), tq.Gradient(shape)
else:
    slabs = Slabs(shape)
    if arguments.split == "cone":
        A = SplitCone(tq.Projector(geometry, shape), slabs)
    else:
        A = slabs.local(tq.Projector(tq.ParallelBeam(angles / 2, size), slabs.shape))
    gradient, truth = slabs.across(tq.Gradient), truth[slabs.slices].clone()
data = A(truth.to(device))  # Here a real job reads this rank's part of the scan.

f = tq.Term(A, data) + tq.Term(gradient, potential=tq.potentials.SmoothedIdentity(0.01), weight=0.5)
with torch.profiler.profile(record_shapes=True) as profile:
    result = tq.solve(f.to(device), max_iter=arguments.iterations, checkpoint=arguments.checkpoint)

sent = []
for event in profile.events():
    if event.name in ("gloo:all_reduce", "gloo:send", "nccl:all_reduce", "nccl:send"):
        sent.append(torch.Size(event.input_shapes[0]).numel())
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
each = len(sent) / result.iterations, sum(sent) / result.iterations
print(
    f"rank {dist.get_rank()}: {result}, peak {peak:.2f} GB, "
    f"{each[0]:.1f} messages of {each[1]:,.0f} values in all an iteration"
)
dist.destroy_process_group()
