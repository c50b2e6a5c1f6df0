"""Geometries with wild numbers. Run as a program, it checks every index of the CPU's kernels."""

import contextlib
import math
import sys
import warnings

import numpy as np
import torch

import torchqmm as tq
from torchqmm.tomography.filtering import is_circular

KINDS = [(tq.ConeBeam, model) for model in ("separable", "separable", "separable", "line")]
KINDS += [(tq.FanBeam, model) for model in ("separable", "strip", "linear")]
KINDS += [(tq.ParallelBeam, model) for model in ("fourier", "strip", "separable")]


def wild_number(random):
    if random.random() < 0.08:
        return random.choice([math.nan, math.inf, 0.0, 1e300, 1e-300, 1e39])
    return random.choice([-1, 1, 1]) * 10 ** random.uniform(*random.choice([(-1, 3), (-18, 18)]))


def wild_projector(seed):
    """A sound scan of a few pixels, with up to three numbers, or parts of its vectors, spoilt."""
    random, (kind, model) = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    cone, sizes = kind is tq.ConeBeam, random.integers(1, 20, 5).tolist()
    given = {"bin_size": 1.5, "detector_offset": 0.0, "pixel_size": 1.0}
    if kind is not tq.ParallelBeam:
        given |= {"source_origin": random.choice([60, math.hypot(*sizes[1:3]) / 2 + 1e-3, 9.6])}
        given |= {"source_detector": 90.0}
    if cone:
        given |= {"row_offset": 0.0, "tilt": random.choice([0, 0.1]), "pitch": 0.0, "height": 1.0}
    for name in random.choice([*given], random.integers(3)):
        given[name] = wild_number(random)
    size = given.pop("pixel_size")
    size = (given.pop("height") * size, size, size) if cone else size
    detector = sizes[3:] if cone else sizes[4]
    geometry = kind(np.arange(3) * 2 * math.pi / 3 + random.choice([0, 0.4]), detector, **given)
    vectors = geometry.vectors.clone()
    for _ in range(random.choice([0, 0, 1, 2])):
        view, axes = random.integers(3), 3 if cone else 2
        column = random.integers(vectors.shape[1])
        # One number; or the source and the detector together, which keeps the rays as they are.
        columns = [column] if random.random() < 0.6 else [column % axes, column % axes + axes]
        vectors[view, columns] += wild_number(random)
    return tq.Projector(kind.from_vectors(vectors, detector), sizes[1 - cone : 3], size, model)


def exercise(seeds, place=lambda x: x):
    """Apply those that are not refused, and return how many that were."""
    count = 0
    for seed in seeds:
        print(seed, file=sys.stderr, flush=True)
        with warnings.catch_warnings(action="ignore"):
            try:
                A = wild_projector(seed)
            except ValueError:
                continue
            y = place(torch.ones(A.out_shape))
            assert A(place(torch.ones(A.in_shape))).shape == y.shape
            assert A.adjoint(y).shape == A.in_shape
            count += 1
            if is_circular(A.geometry):
                with contextlib.suppress(ValueError):
                    tq.fbp(A, y)
    return count


def check_vector_loads():
    """NUMBA_BOUNDSCHECK does not see the loads and stores that are written in LLVM."""
    from numba.core import cgutils, types

    from torchqmm.kernels.runtime import lanes

    def checked(context, builder, signature, arguments):
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        index = context.cast(builder, arguments[1], signature.args[1], types.intp)
        cgutils.do_boundscheck(context, builder, index, array.nitems)
        return address(context, builder, signature, arguments)

    address, lanes._address = lanes._address, checked


if __name__ == "__main__":
    import numba

    if numba.config.BOUNDSCHECK:
        check_vector_loads()
    print(exercise(range(*map(int, sys.argv[1:]))))
