"""A cone's corrected data on disk, and the images that FBP makes of them there."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import archive
from ..solvers.streamed.passes import Axis, Passes, Share, layers_in
from ..solvers.streamed.products import Products, Source
from ..solvers.streamed.shelf import Shelf
from ..spans import as_slice, common
from ..tomography.corrections.exterior import Surroundings, surroundings
from ..tomography.fbp import fbp
from ..tomography.preparation import Prepared, facts_of
from ..tomography.projector import Projector
from ..tomography.sinograms import fill_gaps
from ..tomography.step import COPIES
from ..tomography.windows import Windows
from .opening import OpenScan
from .plan import Plan
from .region import Region, meets
from .starts import enlarged
from .store import Store

_DURABLE = 1 << 28  # Voxels. A smaller run is soon done again, and flushing would slow it.
_BAND = 1 << 30  # Bytes that a band's corrections may take: more would make them no faster.


class Shelved:
    """Each stage is a pass or a small file, so a resumed run skips what is done.

    Attributes:
        rough: A coarse image, if one is made on the way.
    """

    def __init__(
        self, scan: OpenScan, sample: Prepared, plan: Plan, store: Store, device: torch.device
    ) -> None:
        """Correct the scan. The pass `data` then has the sinogram `y` and the weights `w`."""
        assert isinstance(sample.operator, Projector)
        self._scan, self._sample, self._store = scan, sample, store
        self.A, self.device = sample.operator, device
        durable = math.prod(self.A.in_shape) > _DURABLE
        self.passes = Passes(store.folder / "passes", store.team, device, durable)
        self.windows = Windows(self.A)
        self.products = Products(self.windows, self.passes, sample.sinogram.dtype)
        self._correct(plan)
        self.rough = self._subtract_surroundings()

    def read(self, name: str, span: range, axis: int) -> tuple[Tensor, Tensor]:
        """The sinogram and the weights."""
        y, w = (torch.from_numpy(self.passes[f"{name}.{key}"].read(span, axis)) for key in "yw")
        return y.to(self.device), w.to(self.device)

    def once(self, name: str, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        path = self.passes.folder / f"{name}.npz"
        with self._store.team.leader_first():
            if not path.exists():
                archive.save(path, name, 1, {"content": make()})
        return archive.load(path, name, 1)["content"]

    def estimate(self, name: str, rough: Tensor | None, window: str) -> Shelf:
        """As `starts.estimate` does it in memory."""
        products, axis = self.products, self.products.lines.number

        def filtered(A: Projector, y: Tensor) -> Tensor:
            return fbp(A, y, window)

        if rough is None:
            return products.backward(
                name, lambda own: fill_gaps(*self.read("data", own, axis)), filtered
            )

        def coarse(own: range) -> Tensor:
            return enlarged(rough.to(self.device), self.A.in_shape, own)

        def unexplained(own: range) -> Tensor:
            y, w = self.read("data", own, axis)
            return y.sub_(image(own).to(y)).mul_(w > 0)

        image = products.forward(f"{name}-rough", coarse)
        x = products.backward(name, unexplained, filtered, then=lambda own, x: x.add_(coarse(own)))
        self.passes.discard(f"{name}-rough.out")
        return x

    def narrow(self, region: Region) -> tuple[Products, Source]:
        """As `Region.narrowed` does it in memory. Returns the region's products, and its start."""
        (slices, *others), whole = region.solved, self.estimate("whole", self.rough, "ramp")
        inside, axis = tuple(map(as_slice, others)), self.products.lines.number
        lines = self.windows.lines_of(slices)
        band = Windows(self.windows.window(range(self.A.in_shape[0]), lines), axis)
        part = Windows(band.projector._cropped(region.solved), axis)
        outer, products = (
            Products(each, self.passes, self.products.dtype) for each in (band, part)
        )

        def around(own: range) -> Tensor:
            x = whole(own)
            if shared := common(own, slices):
                x[(as_slice(shared, own.start), *inside)] = 0
            return x

        def ones(own: range) -> Tensor:
            return torch.ones(len(own), *part.in_shape[1:])

        image, chords = outer.forward("around", around), products.forward("chords", ones)

        def task(own: range) -> Share:
            y, w = self.read("data", lines[as_slice(own)], axis)
            return Share({"y": y - image(own).to(y), "w": w * meets(chords(own).to(y), self.A)})

        def start(own: range) -> Share:
            return Share({"x": whole(slices[as_slice(own)])[(slice(None), *inside)]})

        room = self.passes.room()
        self.passes.run("region", outer.lines, layers_in(room, 8 * outer.lines.size), task)
        self.passes.run("inside", products.slices, layers_in(room, 3 * outer.slices.size), start)
        self.passes.discard("whole.out", "around.out", "chords.out", "data.y", "data.w")
        return products, self.passes["inside.x"]

    def _correct(self, plan: Plan) -> None:
        (views, rows, bins), room = self.A.out_shape, self.passes.room()
        axis = Axis(rows, views * bins * self.products.dtype.itemsize, 1)
        halo = min(2 * facts_of(self._sample).halo, rows - 1)
        most = layers_in(room, COPIES * axis.size, halo, "a detector row")

        def task(own: range) -> Share:
            return Share(dict(zip("yw", self._scan.band(own, plan.findings), strict=True)))

        most = min(most, max(4 * halo, 1, int(_BAND / COPIES / axis.size)))
        self.passes.run("corrected", axis, most, task, "correcting")
        self._store.drop_staged()

    def _subtract_surroundings(self) -> Tensor | None:
        """Returns a coarse image of the inside, if one is made on the way."""
        A, lines, around = self.A, self.products.lines, None

        def found() -> dict[str, Any]:
            def read(rows: slice) -> tuple[Tensor, Tensor]:
                return self.read("corrected", range(A.out_shape[1])[rows], 1)

            return surroundings(A, read, self.device)._asdict()

        if facts_of(self._sample).overfills and self._scan.banded:
            around = Surroundings(**self.once("surroundings", found))

        def task(own: range) -> Share:
            y, w = self.read("corrected", own, lines.number)
            if around is not None:
                rays = (slice(None), own) if lines.number else (as_slice(own), None)
                y -= around._replace(outside=around.outside.to(y)).seen_by(A, *rays)
            return Share({"y": y, "w": w})

        self.passes.run("data", lines, layers_in(self.passes.room(), 6 * lines.size), task)
        self.passes.discard("corrected.y", "corrected.w")
        return facts_of(self._sample).coarse_image if around is None else around.rough
