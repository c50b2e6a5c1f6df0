"""One slice of the FBP of the uncorrected data, against which a user can check the corrections."""

from typing import Any

from torch import Tensor

from ..io.reports.cuts import Cut, choose_cuts, pieces
from ..kernels.runtime import memory
from ..spans import as_slice, middle_of
from ..tomography.fbp import fbp
from ..tomography.projector import Projector
from ..tomography.scan import Scan, detector_rows
from ..tomography.sinograms import fill_gaps
from ..tomography.step import COPIES
from ..tomography.windows import Windows, couples_slices
from .opening import OpenScan


def uncorrected_fbp(
    scan: OpenScan,
    measured: Scan,
    rows: range,
    A: Projector,
    findings: dict[str, Any],
    window: str,
    layers: int,
) -> tuple[Cut, Tensor] | None:
    """The report's slice that is nearest to the sample, and its picture.

    The views are normalized and padded, and the geometry is the final one. There is no picture if
    the rows that see the slice do not fit the memory, as in a large laminography.

    Args:
        scan: The whole scan.
        measured: The survey's sample, as it was read.
        rows: The sample's detector rows.
        A: The sample's projector.
        findings: What the steps estimated.
        window: The filter's.
        layers: How many pictures the report has of each cut.
    """
    region = scan.region(A.in_shape)
    *slices, down, across = region.kept if region else map(range, A.in_shape)
    cone = couples_slices(A)
    count = len(slices[0]) if cone else len(scan.rows)
    wanted = count // 2 if cone or rows == scan.rows else middle_of(rows) + 0.5 - scan.rows.start
    cuts = [cut for cut in choose_cuts((count, len(down), len(across)), layers) if cut.axis == 0]
    cut = min(cuts, key=lambda cut: (abs(cut.at - wanted), cut.factor))
    one = range(cut.at, cut.at + 1)
    lines = Windows(A, 1).lines_of(one := slices[0][as_slice(one)]) if cone else one
    if not (needed := scan.rows[as_slice(lines)]):
        return None
    if needed[0] in rows and needed[-1] in rows:
        if measured.flat is not None:  # Otherwise any of the rows may show the level of air.
            within = range(needed.start - rows.start, needed.stop - rows.start)
            rows, measured = needed, detector_rows(measured, within)
        block = scan.uncorrected(rows, findings, measured)
    elif COPIES * len(needed) * measured.projections[:, 0].numel() * 4 < memory.room():
        block = scan.uncorrected(rows := needed, findings)
    else:
        return None
    sinogram, weights = (
        data.reshape(len(data), len(rows), -1)[:, as_slice(needed, rows.start)]
        for data in (block.sinogram, block.weights)
    )
    views = fill_gaps(sinogram, weights, views=0)
    if cone:
        A = Windows(A, 1).window(one, lines)
    elif len(A.in_shape) == 3:
        A = A.cropped([range(1)])
    image = fbp(A, views.reshape(A.out_shape), window, pad=True).reshape(1, *A.in_shape[-2:])
    return cut, pieces([cut], image[:, as_slice(down), as_slice(across)], cut.at)[0]
