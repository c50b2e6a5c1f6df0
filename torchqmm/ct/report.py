"""Report: the result, and what is written of it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from ..io.reports.job import Outcome
from ..io.reports.volumes import write_volume
from ..solvers.result import Result
from ..tomography.preparation import Prepared
from .opening import OpenScan
from .plan import Plan
from .preview import Preview
from .settings import Settings
from .store import Store


@dataclass(frozen=True, repr=False, kw_only=True)
class Reconstructed(Result):
    """A `Result` that also says what was found.

    For a stack that was solved in slabs, `objective` is their sum, `history` is that of the one
    that took longest, and `x` is on the CPU.

    Attributes:
        axis: The bin that the rotation axis falls on, before any binning.
        pixel_size: Of `x`.
        unit: Of lengths, if the scan has one.
        notes: Everything that was detected or assumed.
    """

    axis: float | None
    pixel_size: float
    unit: str | None
    notes: list[str]


def report(
    store: Store, scan: OpenScan, sample: Prepared, plan: Plan, settings: Settings, preview: Preview
) -> Outcome:
    notes = [*sample.notes]
    if plan.thickness is not None:
        notes.append(f"reconstructed {len(scan.rows)} slices in slabs of {plan.thickness}")
    found: dict[str, Any] = {
        "axis": None if sample.axis is None else (sample.axis + 0.5) * scan.binning - 0.5,
        "pixel_size": getattr(sample.operator, "pixel_size", (1.0,))[-1],
        "unit": scan.unit,
    }
    result = Reconstructed(**vars(store.result()), **found, notes=notes)
    if sample.rings is not None:
        found["rings_before"], found["rings_after"] = sample.rings
    if store.job is None:
        return Outcome(result, result.x, {})

    from ..io.reports.figures import save_mask, save_preview

    image = result.x.detach().cpu()
    shown = preview.beside(image)
    volume = partial(
        write_volume, image=image.numpy(), pixel_size=result.pixel_size, unit=result.unit
    )
    files = {"preview.png": partial(save_preview, shown), "result.tif": volume, "result.h5": volume}
    if settings.preset == "disc":
        files["segmentation.png"] = partial(save_mask, image > image.max() / 2)
    return Outcome(result, image, files, found | {"notes": notes}, store.resumable, shown)
