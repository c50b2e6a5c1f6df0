"""Time the projectors beside ASTRA's and RTK's, and the solver's own passes.

    python -m scripts.benchmarks.projectors [planar] [parallel] [cone] [passes]

Each measurement of memory or of a first call runs in a fresh process.
"""

import os
import statistics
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
        share = 2 * A.engine().tiled.stored_bytes() / times["float32"] / bandwidth
        print(f"{name}, ms a pair:", ", ".join(f"{k} {1e3 * v:.1f}" for k, v in times.items()))
        print(f"  the float32 matrix streams at {share:.0%} of that bandwidth")


def parallel():
    for size, views in [(1024, 900), (2048, 1500)]:
        geometry = tq.ParallelBeam(problems.turn(views, 180), size, detector_offset=3.3)
        x = torch.rand(size, size)
        for model in ("fourier", "line"):
            A = tq.Projector(geometry, x.shape, model=model, storage="matrix-free")
            report(f"{size}², {views} views, {model}", A, x, 5 if model == "fourier" else 1)


def report(name, A, x, repeats):
    first, sinogram = seconds(pair, A, x), A(x) if repeats > 1 else torch.ones(A.out_shape)
    later, fbp = seconds(pair, A, x, repeats=repeats), seconds(tq.fbp, A, sinogram, repeats=repeats)
    print(f"{name}: first pair {first:.2f} s, then {later:.2f} s; FBP {fbp:.2f} s", flush=True)


def cone_projector(size, views, model="separable"):
    geometry = tq.ConeBeam(problems.turn(views), (size, size), 1.5, 4 * size, 6 * size, 4.95)
    return tq.Projector(geometry, (size,) * 3, model=model)


def cone(size=256, views=180):
    x = torch.rand(size, size, size)
    for model, repeats in [("separable", 5), ("line", 1)]:
        report(f"{size}³, {views} views, {model}", cone_projector(size, views, model), x, repeats)
    print(f"RTK's FDK: {rtk_fdk(size, views):.2f} s")


def rtk_fdk(size, views):
    import itk
    from itk import RTK

    def image(count, spacing):
        made = itk.image_from_array(torch.rand(count, size, size).numpy())
        made.SetSpacing([spacing] * 3)
        made.SetOrigin([-spacing * (size - 1) / 2] * 3)
        return made

    def run():
        fdk = RTK.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New(Geometry=geometry)
        fdk.SetInput(0, image(size, 1.0))
        fdk.SetInput(1, image(views, 1.5))
        return seconds(fdk.Update)

    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in problems.turn(views).rad2deg().tolist():
        geometry.AddProjection(4 * size, 6 * size, angle, 4.95, 0)
    return min(run(), run())


def passes(size=256, views=12):
    """Time an iteration with total variation and x ≥ 0, less the time inside the projector."""
    A, inside, marks, adds = cone_projector(size, views), [], [], []
    x = 0.04 * tq.phantoms.shepp_logan(A.in_shape)
    edges = tq.Term(tq.Gradient(A.in_shape), None, tq.potentials.SmoothedIdentity(1e-4), 0.01)
    f, multiply, scratch = tq.Term(A, A(x)) + edges, A.multiply, x.clone()

    def timed(*arguments):
        start, out = time.perf_counter(), multiply(*arguments)
        inside.append(time.perf_counter() - start)
        return out

    def mark(_):
        marks.append(time.perf_counter() - sum(inside))
        inside.append(seconds(lambda: adds.append(seconds(scratch.add_, x, repeats=5))))

    A.multiply = timed
    tq.solve(f, bounds=(0, None), max_iter=25, callback=mark)
    each, add = (marks[24] - marks[8]) / 16, statistics.median(adds)
    print(f"{1e9 * each / x.numel():.0f} ns a voxel: {each / add:.0f} times x.add_(y)")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (planar, parallel, cone, passes)}
    for name in sys.argv[1:] or parts:
        parts[name]()
