"""The programs that test_distributed.py starts, one process for each rank."""

import os
import signal
import sys

import torch
import torch.distributed as dist

import torchqmm as tq
from torchqmm.distributed import Slabs, SplitViews, my_views

SHAPE, ANGLES = (7, 50, 50), torch.linspace(0, 6, 11, dtype=torch.float64)
TRUTH = tq.phantoms.shepp_logan(SHAPE, torch.float64)
JACOBI = tq.methods.QuasiNewton(preconditioner="jacobi")


def edges(operator):
    return tq.Term(operator, None, tq.potentials.MinimalSurfaces(0.1), 0.1)


def by_views():
    geometry = tq.ConeBeam(ANGLES, (9, 60), 1.5, 100, 150)
    whole, mine = tq.Projector(geometry, SHAPE), tq.Projector(geometry[my_views()], SHAPE)
    prior = edges(tq.Gradient(SHAPE))
    return (
        tq.Term(whole, whole(TRUTH)) + prior,
        tq.Term(SplitViews(mine), mine(TRUTH)) + prior,
        slice(None),
    )


def by_slabs():
    geometry, slabs = tq.ParallelBeam(ANGLES, 60), Slabs(SHAPE)
    whole, mine = tq.Projector(geometry, SHAPE), tq.Projector(geometry, slabs.shape)
    one = tq.Term(whole, whole(TRUTH)) + edges(tq.Gradient(SHAPE)) + edges(0.2 * tq.Framelet(SHAPE))
    split = tq.Term(slabs.local(mine), mine(TRUTH[slabs.slices])) + edges(slabs.across(tq.Gradient))
    return one, split + edges(slabs.across(lambda shape: 0.2 * tq.Framelet(shape), 3)), slabs.slices


def by_cone(pitch):
    angles, shape = ANGLES * (3 if pitch else 1), (40, 20, 20)  # So few that all stays in float64.
    geometry = tq.ConeBeam(angles, (9, 30), 1.5, 100, 150, tilt=0.02, pitch=pitch)
    whole, slabs = tq.Projector(geometry, shape, model="separable"), Slabs(shape)
    x = tq.phantoms.shepp_logan(shape, torch.float64)
    y = whole(torch.ones_like(x))
    A = tq.distributed.SplitCone(whole, slabs)
    assert len(A.share) == (1 if pitch else 2)
    torch.testing.assert_close(A(x[slabs.slices]), whole(x)[A.share])
    torch.testing.assert_close(A.adjoint(y[A.share]), whole.adjoint(y)[slabs.slices])
    one = tq.Term(whole, y) + edges(tq.Gradient(whole.in_shape))
    split = tq.Term(A, y[A.share]) + edges(slabs.across(tq.Gradient))
    options = {"method": JACOBI, "max_iter": 5}
    expected, got = (tq.solve(f, **options).x for f in (one, split))
    torch.testing.assert_close(got, expected[slabs.slices], rtol=0, atol=1e-9)


RUNS = [
    ({"method": tq.methods.QMM(tq.stopping.FixedCount(10)), "max_iter": 1}, 1e-12),
    # Many conjugate-gradient iterations amplify rounding, by how much depends on the CPU.
    ({"method": "qmm", "max_iter": 1, "bounds": (0, None)}, 1e-9),
    ({"method": JACOBI, "max_iter": 12}, 1e-5),
    ({"method": JACOBI, "stop": tq.stopping.Stationarity(0.1)}, 1e-5),
]


def agree(_):
    by_cone(0)
    by_cone(12)
    compare(RUNS)


def converge(_):
    compare([({"stop": tq.stopping.Stationarity(1e-9)}, 1e-7)])


def compare(runs):
    problems = by_views(), by_slabs()
    # Each rank solves one of the two problems by itself, and tells the other the answers.
    alone = torch.stack([tq.solve(problems[dist.get_rank()][0], **run).x for run, _ in runs])
    dist.all_gather(answers := [torch.empty_like(alone) for _ in problems], alone)
    for (one, split, mine), expected in zip(problems, answers, strict=True):
        torch.testing.assert_close(split(TRUTH[mine] / 2), one(TRUTH / 2), rtol=1e-13, atol=0)
        for (run, tolerance), x in zip(runs, expected, strict=True):
            torch.testing.assert_close(tq.solve(split, **run).x, x[mine], rtol=0, atol=tolerance)


def crash(path):
    def die(iterate):
        if iterate.iteration == 5 and dist.get_rank() == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    tq.solve(by_views()[1], callback=die, checkpoint=path, checkpoint_seconds=0)


def resume(path):
    f = by_views()[1]
    assert tq.solve(f, max_iter=0, checkpoint=path).iterations == 4
    assert torch.equal(tq.solve(f, max_iter=9, checkpoint=path).x, tq.solve(f, max_iter=9).x)


if __name__ == "__main__":
    *programs, rank, folder = sys.argv[1:]
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/{programs[0]}", rank=int(rank), world_size=2)
    for program in programs:
        globals()[program](f"{folder}/run.npz")
        print(program, "passed", file=sys.stderr, flush=True)
    dist.destroy_process_group()
