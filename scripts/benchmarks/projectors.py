"""Time the projectors beside ASTRA's and mbirtorch's, and measure set-up, memory and scaling.

    python -m scripts.benchmarks.projectors [planar] [cone] [scaling] [large]

Each measurement of memory or of a first call runs in a fresh process.
"""

import os
import sys
import tempfile
import time

import torch

import torchqmm as tq
from scripts.benchmarks import problems
from scripts.benchmarks.measuring import fresh, peak, seconds


def pair(A, x):
    return A.adjoint(A(x))


def whole_walnut_run(label):
    f = problems.walnut()
    build = seconds(f.terms[0].operator, torch.zeros(328, 328, dtype=torch.float64))
    first = seconds(lambda: tq.solve(f, stop=tq.stopping.GradientNorm(1e-5)))
    return f"walnut, {label}: matrix {build:.2f} s, first solve {first:.2f} s, {peak()}"


def planar():
    import astra

    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        fresh(whole_walnut_run, "compiling")
        fresh(whole_walnut_run, "kernels cached")
    del os.environ["NUMBA_CACHE_DIR"]
    large = torch.rand(100_000_000)
    bandwidth = large.nbytes / seconds(large.sum, repeats=9)
    print(f"memory bandwidth, summing 400 MB: {bandwidth / 1e9:.0f} GB/s")
    x, half = torch.rand(328, 328), 164 * 0.35 * 110 / 300
    uneven = problems.turn(113) + 0.04 * torch.rand(113)
    for name, angles in [("walnut", None), ("113 uneven views", uneven)]:
        A = problems.walnut_projector(angles)
        views = astra.create_proj_geom("fanflat_vec", 328, A.geometry.vectors.numpy())
        volume = astra.create_vol_geom(328, 328, -half, half, -half, half)
        theirs = astra.OpTomo(astra.create_projector("line_fanflat", views, volume))
        free = problems.walnut_projector(angles, storage="matrix-free")
        times = {
            "ASTRA": seconds(lambda peer=theirs: peer.BP(peer.FP(x.numpy())), repeats=11),
            "float64": seconds(pair, A, x.double(), repeats=51),
            "float32": seconds(pair, A, x, repeats=51),
            "16 slices, each": seconds(pair, A, x.repeat(16, 1, 1), repeats=11) / 16,
            "matrix-free": seconds(pair, free, x, repeats=11),
        }
        share = 2 * A._engine().tiled.stored_bytes() / times["float32"] / bandwidth
        print(f"{name}, ms a pair:", ", ".join(f"{k} {1e3 * v:.1f}" for k, v in times.items()))
        print(f"  the float32 matrix streams at {share:.0%} of that bandwidth")


def cone_projector(size, views):
    geometry = tq.ConeBeam(problems.turn(views), (size, size), 1.5, 4 * size, 6 * size)
    return tq.Projector(geometry, (size,) * 3)


def cone():
    import mbirtorch

    A, x = cone_projector(128, 90), torch.rand(128, 128, 128)
    model = mbirtorch.ConeBeamModel((90, 128, 128), problems.turn(90).numpy(), 768, 512)
    model.set_params(delta_det_channel=1.5, delta_det_row=1.5, delta_voxel=1.0, recon_shape=x.shape)
    for name, run in [
        ("torchqmm", lambda: pair(A, x)),
        ("mbirtorch", lambda: model.back_project(model.forward_project(x))),
    ]:
        print(f"{name}: first pair {seconds(run):.1f} s, then {seconds(run, repeats=5):.2f} s")


def iterations(kind, size, views, count):
    if kind == "cone":
        A = cone_projector(size, views)
    else:
        A = problems.walnut_projector(problems.turn(views), size)
    start = time.perf_counter()
    data = A(0.04 * tq.phantoms.shepp_logan(A.in_shape))
    set_up = time.perf_counter() - start
    edges = tq.Term(tq.Gradient(A.in_shape), None, tq.potentials.SmoothedIdentity(1e-4), 0.01)
    result = tq.solve(tq.Term(A, data) + edges, max_iter=count)
    each = float(result.history.seconds.diff().median())
    return (
        f"{kind} {A.in_shape}, {views} views: set-up {set_up:.1f} s, {each:.3g} s an iteration, "
        f"{1e9 * each / result.x.numel() / views:.2f} ns a voxel and view, {peak()}"
    )


def scaling():
    for size, views in [(328, 120), (512, 188), (724, 264), (1024, 376)]:
        fresh(iterations, "fan", size, views, 20)
    for size, views in [(64, 45), (128, 45), (128, 90), (256, 45)]:
        fresh(iterations, "cone", size, views, 4)


def large():
    fresh(iterations, "fan", 2048, 1500, 3)
    fresh(iterations, "cone", 512, 24, 4)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["planar", "cone", "scaling"]:
        {"planar": planar, "cone": cone, "scaling": scaling, "large": large}[name]()
