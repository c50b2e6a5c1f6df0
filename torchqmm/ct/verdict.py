"""Put a run's outcome into words: how well the image fits, and how to read its residual."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..io.reports.page import Pattern
from ..io.volumes.volume import Volume
from ..naming import named
from .review import Review, misfit

# The eye finds a pattern even under the noise, once nearby views have this correlation in so many
# cells across. Chance gives no correlation of so many standard errors.
_VISIBLE, _CELLS, _BY_CHANCE = 0.15, 64, 4


class Fit(NamedTuple):
    """How well an image fits its data.

    Attributes:
        words: A clause that says so.
        is_noise: Whether the residual was reviewed, and shows no pattern.
    """

    words: str
    is_noise: bool


def fit_of(reviews: Sequence[Review]) -> Fit:
    share, worst = misfit(reviews)
    if not len(worst.sinogram):
        return Fit("FBP is not checked against the data", False)
    if worst.pattern > worst.noise > 0:
        size = f"{worst.pattern / worst.noise:.1f} times the noise, and {share:.1%} of the spread"
        return Fit(f"the residual has a pattern ({size} of the data)", False)
    if worst.pattern > worst.noise or _persists(worst.sinogram):
        return Fit("the residual has a faint pattern", False)
    size = f" is {worst.excess:.2g} times the noise, and" if worst.excess > 0 else ""
    return Fit(f"the residual{size} has no pattern", True)


def _persists(residual: Tensor) -> bool:
    """Whether views resemble those nearby, which noise never does, however a detector blurs it.

    Each is held against the next but one, since neighbours in a reduced picture may share a view.
    """
    width = max(min(2, residual.shape[1]), residual.shape[1] // _CELLS)
    cells = avg_pool1d(residual.double(), width)
    products = cells[2:] * cells[:-2]
    least = max(_VISIBLE * cells.square().sum(), _BY_CHANCE * products.norm())
    return bool(products.sum() > least)


def unit_of(volume: Volume) -> str:
    """The unit of lengths. A scan that states no sizes is measured in pixels."""
    return volume.unit or ("px" if volume.unit_name == "pixel" else "units")


def described(volume: Volume) -> str:
    """The result's size, and the unit of its values."""
    channels, slices, *plane = volume.extent
    cell, shape = ("voxel", [slices, *plane]) if slices > 1 else ("pixel", plane)
    several = f"{channels} {'frames' if volume.is_series else 'channels'} of " * volume.channels
    text = several + " × ".join(map(str, shape)) + f" {cell}s"
    if unit_of(volume) == "px":
        return f"{text}, in attenuation per {cell}"
    per = volume.unit or "unit of length"
    return f"{text} of {volume.voxel[-1]:.4g} {unit_of(volume)}, in attenuation per {per}"


def quality_table(
    quality: dict[str, Any] | None, volume: Volume, with_fbp: bool
) -> tuple[list[tuple[str, str, str]], str]:
    """The rows of a figure's name, its value and that of FBP; and a note on how to read them."""
    if quality is None:
        return [], ""
    unit, cell = unit_of(volume), "voxel" if volume.extent[1] > 1 else "pixel"
    names = [f"noise of a {cell}, per {unit}", "resolution: the shortest period that is seen"]
    names += [f"contrast kept, {n} {cell}s across" for n in quality["result"]["contrast"]]

    def column(figures: dict[str, Any] | None) -> list[str]:
        if figures is None:
            return [""] * len(names)
        period, length = figures["resolution"], figures["resolution"] * volume.voxel[-1]
        texts = [
            f"{figures['noise']:.2g} ({figures['noise'] / quality['level']:.1%} of the material)",
            f"{period:.1f} {cell}s" + f", or {length:.3g} {unit}" * (unit != "px"),
        ]
        shares = figures["contrast"].values()
        return texts + ["no room" if share is None else f"{share:.0%}" for share in shares]

    columns = column(quality["result"]), column(quality.get("fbp") if with_fbp else None)
    note = (
        f"The main material is about {quality['level']:.3g} per {unit}. The contrast is that of "
        f"round features which differ from it by {quality['feature_contrast']:.2g}, and were "
        "planted in the data. Stronger ones keep more, and fainter ones less. The resolution is "
        "where two halves of the scan stop agreeing. It is that of strong edges, which a "
        "regularizer keeps sharp: for faint detail, go by the contrast."
    )
    return [*zip(names, *columns, strict=True)], note


def contrast_kept(quality: dict[str, Any] | None) -> str:
    """A clause on what the image keeps of a small faint feature, if that is known."""
    if quality is None or (share := quality["result"]["contrast"]["4"]) is None:
        return ""
    return f"a faint feature 4 voxels across keeps {share:.0%} of its contrast"


def patterns(review: Review) -> list[Pattern]:
    """What a residual may show. Where the review measures a pattern, its share is given."""
    return [
        Pattern("even grain", "Noise. This is the best that a fit can leave."),
        Pattern(
            "thin waves that follow the edges",
            "Detail that was smoothed, or is finer than a pixel. Faint ones are normal; "
            f"{named('strength', 0.5)} keeps more of it.",
        ),
        Pattern(
            "broad waves behind thick or dense parts",
            f"Beam hardening, scatter or metal. Try {named('materials', 'auto')}, "
            f"or {named('preset', 'robust')}.",
        ),
        Pattern(
            "red beside blue along the edges",
            f"The sample moved, or the geometry is off: check {named('axis')}, {named('angles')} "
            f"and the distances. Or the edges have phase fringes: see {named('delta_beta')}.",
        ),
        Pattern(
            "vertical stripes",
            "Detector pixels that the flats do not match, which make rings. At the detector's "
            "ends: an object that is wider than the image.",
            review.stripes,
        ),
        Pattern(
            "horizontal stripes",
            f"The beam's brightness changed between views. See {named('air_bins')}.",
            review.levels,
        ),
        Pattern(
            "a few views stand out",
            f"They were shaded or displaced. Try {named('preset', 'robust')}. The worst twentieth "
            "of the views always holds at least 5%.",
            review.few_views,
        ),
        Pattern(
            "blue where there is air",
            "The data are below zero there, and the image may not be. Noise alone does some of "
            "that; otherwise check the flats.",
            review.negative,
        ),
    ]
