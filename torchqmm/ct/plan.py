"""Plan: every decision about a scan, as plain data that a resumed run reads back."""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch

from ..atomic import replacing
from ..tomography.strength import Strength

_FORMAT = 8
# Steps that format 1 did not know. A run that began without them goes on without them.
_SINCE_1 = (
    "Air",
    "Curvature",
    "Orbit",
    "Lean",
    "Shifts",
    "Consistency",
    "Heights",
    "PhaseRetrieval",
)
# A plan that lacks these steps was made before them, and goes on without them too.
_LATER = ("DeadPixels", "Shading", "Saturation", "Negatives", "Materials", "Blur", "RecordedShifts")
OVERLAP = 3  # Slices solved and dropped at each side of a slab, since the regularizer joins them.


class Slab(NamedTuple):
    """One block of a scan.

    Attributes:
        rows: The detector rows that it is solved from.
        solved: The slices of the volume that this gives.
        kept: Those of them that are its own.
    """

    rows: range
    solved: range
    kept: range

    def crop(self) -> slice:
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)


@dataclass
class Plan:
    """What every block works from.

    Attributes:
        identity: A digest of the settings and of the sample.
        rows: The first detector row, and the one after the last.
        thickness: The slices in a slab of a stack, or `None` if the scan is one block.
        findings: What each step estimated.
        strength: The regularizer's strength, or `None` if none has been chosen.
        storage: Where the corrected data lie, and with them the solver's vectors: on the
            `"device"`, in the `"host"`'s memory, or on `"disk"`.
        remembered: How many steps the default method remembers, if the storage limits that.
        region_fits: Whether a region is taken out of the storage, and solved on the device.
        better_prior: The preset whose prior is clearly the better, and its gain, if there is one.
        overlap: The slices that are solved and dropped at each side of a slab. FBP needs none.
        window: For a time series, how many frames a piece keeps, and how many more it solves and
            drops at each end.
        coupling: For a time series, the weight in time over that in space.
    """

    identity: str
    rows: tuple[int, int]
    thickness: int | None
    findings: dict[str, Any]
    strength: Strength | None = None
    storage: str = "device"
    remembered: int | None = None
    region_fits: bool = False
    better_prior: Sequence[Any] | None = None
    overlap: int = OVERLAP
    window: Sequence[int] | None = None
    coupling: float | None = None

    def slabs(self) -> list[Slab]:
        rows = range(*self.rows)
        slices, thickness = range(len(rows)), self.thickness or len(rows)
        found = []
        for first in slices[::thickness]:
            wide = slice(max(0, first - self.overlap), first + thickness + self.overlap)
            found.append(Slab(rows[wide], slices[wide], slices[first : first + thickness]))
        return found

    def save(self, path: Path) -> None:
        with replacing(path) as temporary:
            content = {"format_version": _FORMAT, **dataclasses.asdict(self)}
            temporary.write_text(json.dumps(content, default=_listed), encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            content = json.loads(path.read_text(encoding="utf-8"), object_hook=_unlisted)
            if (version := content.pop("format_version")) in range(1, _FORMAT + 1):
                content["findings"] |= dict.fromkeys(_SINCE_1 if version == 1 else ())
                content["findings"] = dict.fromkeys(_LATER) | content["findings"]
                if remembered := content.pop("streamed", 0):  # As format 3 said it.
                    content |= {"storage": "disk", "remembered": remembered}
                strength = content.pop("strength")
                return cls(**content, strength=strength and Strength(**strength))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{path} is damaged ({error}): delete it") from None
        raise ValueError(
            f"{path} has format {version}, and this torchqmm reads {_FORMAT}: upgrade it"
        )


def _listed(tensor: torch.Tensor) -> dict[str, Any]:
    return {"tensor": tensor.tolist()}


def _unlisted(node: dict[str, Any]) -> Any:
    return torch.tensor(node["tensor"], dtype=torch.float64) if node.keys() == {"tensor"} else node
