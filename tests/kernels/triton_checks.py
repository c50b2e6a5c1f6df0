"""Run by test_gpu.py in a process of its own, since Triton picks its mode when imported."""

import itertools
import sys
import warnings

import torch

import torchqmm as tq
from torchqmm.kernels.filters import differences
from torchqmm.kernels.projection import engine as projection
from torchqmm.kernels.runtime import gpu


def interpret():
    warnings.simplefilter("error", RuntimeWarning)
    warnings.filterwarnings("ignore", module="triton")
    cpu = torch.device("cpu")
    for dtype in (torch.float32, torch.float64):
        for module in (differences, projection):
            kernels = gpu.verified(*module._TRITON, cpu, dtype)
            assert kernels is not None
    angles = torch.arange(8, dtype=torch.float64) * torch.pi / 4  # Rays along edges and diagonals.
    for geometry, shape, model in [
        (tq.ParallelBeam(angles, 7), (4, 6), "line"),
        (tq.ParallelBeam(angles, 5, 1.7), (4, 6), "strip"),
        (tq.FanBeam(angles, 7, 1.0, 9, 14), (5, 4), "linear"),
        (tq.ConeBeam(angles, (3, 5), 1.2, 9, 14), (4, 4, 6), "line"),
    ]:
        A = tq.Projector(geometry, shape, model=model)
        x, views = torch.rand(2, *shape, dtype=torch.float64), torch.from_numpy(A._rays.views)
        for source, expected, transposed in [(x, A(x), False), (A(x), A.adjoint(A(x)), True)]:
            got = kernels.trace(A._rays, views, source.flatten(1), transposed, False)
            torch.testing.assert_close(got, expected.flatten(1), rtol=1e-10, atol=1e-10)


def build():
    import triton
    from triton.backends.compiler import GPUTarget

    from torchqmm.kernels.filters import triton_differences as stencils
    from torchqmm.kernels.projection import triton_rays as kernels

    def compile_for_cuda(kernel, pointers, **constants):
        constants["block"] = 128
        kinds = {
            n: "constexpr" if n in constants else pointers.get(n, "i32") for n in kernel.arg_names
        }
        source = triton.compiler.ASTSource(kernel, kinds, constants)
        assert triton.compile(source, target=GPUTarget("cuda", 80, 32)).asm["cubin"]

    for real in ("*fp32", "*fp64"):
        compile_for_cuda(stencils._inner, {"a": real, "b": "*fp32", "out": real, "factors": real})
        compile_for_cuda(stencils._add_normal, {"q": real, "v": real, "out": real, "factors": real})
        pointers = {"volume": real, "data": real, "views": "*fp64", "size": "*fp64"}
        for model, transposed in itertools.product(range(3), (False, True)):
            flags = {"divergent": real == "*fp32", "transposed": transposed, "squared": model == 0}
            compile_for_cuda(kernels._trace, pointers, model=model, **flags)


if __name__ == "__main__":
    {"interpret": interpret, "build": build}[sys.argv[1]]()
