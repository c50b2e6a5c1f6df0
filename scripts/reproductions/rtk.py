"""Scans that RTK wrote, against RTK's own FDK at the same places. It needs `itk-rtk`.

    python -m scripts.reproductions.rtk [--small FOLDER]

With `--small`, it writes the little scan that the tests read, and its FDK.
"""

import argparse
import tempfile
from pathlib import Path

import itk
import numpy as np
from itk import RTK

import torchqmm as tq

Image = itk.Image[itk.F, 3]
# The centre, the half axes and the density of each ellipsoid.
BODIES = [
    ((0, 0, 0), (40, 24, 32), 0.02),
    ((15, 8, -6), (9, 9, 9), 0.02),
    ((-16, -9, 10), (12, 5, 7), -0.01),
]
# For the angle t: the arguments of RTK's AddProjection after the two distances and that angle.
CASES = {
    "plain": lambda t: (),
    "offsets": lambda t: (9, -7, 0, 0, 2, -3),
    "tilted": lambda t: (3, 2, 2, 3),
    "wobbling": lambda t: (4 * np.sin(3 * t), 3 * np.cos(2 * t), 0, np.sin(t), np.cos(5 * t), 0),
    "sideways": lambda t: (0, 0, 0, 90),
    "parallel": lambda t: (4, 3),
}


def blank(size, spacing):
    origin = [-(n - 1) / 2 * step for n, step in zip(size, spacing, strict=True)]
    return RTK.constant_image_source(size=size, spacing=spacing, origin=origin, ttype=[Image])


def write_scan(folder, case, views, bins):
    """Write the geometry and the projections, and return them."""
    geometry, is_parallel = RTK.ThreeDCircularProjectionGeometry.New(), case == "parallel"
    for degrees in 20 + np.arange(views) * 360 / views:
        more = map(float, CASES[case](np.radians(degrees)))
        geometry.AddProjection(300, 0 if is_parallel else 450, degrees, *more)
    RTK.write_geometry(geometry, str(folder / "geometry.xml"))
    stack = blank(
        [bins, bins * 3 // 4 + bins // 4 * (case == "sideways"), views],
        [(110 if is_parallel else 170) / bins] * 3,
    )
    for centre, axes, density in BODIES:
        stack = RTK.ray_ellipsoid_intersection_image_filter(
            stack, geometry=geometry, center=centre, axis=axes, density=density
        )
    itk.imwrite(stack, str(folder / "projections.mha"), compression=True)
    return geometry, stack


def fdk(volume, geometry, stack):
    volume.FillBuffer(0)
    return RTK.fdk_cone_beam_reconstruction_filter(volume, stack, geometry=geometry)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=Path)
    if small := parser.parse_args().small:
        scan = write_scan(small, "wobbling", 24, 24)
        itk.imwrite(fdk(blank([16, 9, 14], [5.0] * 3), *scan), str(small / "fdk.nrrd"))
        return
    print("| geometry | difference, over the image's rms |\n|---|---|")
    for case in CASES:
        with tempfile.TemporaryDirectory() as name:
            scan, out = write_scan(folder := Path(name), case, 180, 128), Path(name, "out")
            tq.ct.reconstruct(folder, out, preset="fbp", formats=["nrrd"])
            ours = itk.imread(str(out / "result.nrrd"))
            if case == "sideways":  # RTK filters along the rows, even if the axis lies along them.
                scan = write_scan(folder, "plain", 180, 128)
        # RTK reconstructs on its own grid, and ours is read there through its header.
        theirs = fdk(blank([100, 56, 100], [0.9] * 3), *scan)
        ours = itk.resample_image_filter(ours, reference_image=theirs, use_reference_image=True)
        a, b = (
            itk.array_from_image(itk.smoothing_recursive_gaussian_image_filter(v, sigma=1.0))
            for v in (ours, theirs)
        )
        print(f"| {case} | {np.linalg.norm(a - b) / np.linalg.norm(b):.1%} |", flush=True)


if __name__ == "__main__":
    main()
