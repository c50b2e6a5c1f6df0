"""The picture that shows a run's FBP, and then its result."""

from torch import Tensor

from ..io.reports.job import Job
from ..progress import say
from ..tomography.filtering import is_circular
from ..tomography.geometry import ConeBeam
from ..tomography.preparation import Prepared
from ..tomography.projector import Projector


class Preview:
    """The sample's FBP is drawn as soon as there is one, and kept to show beside the result."""

    def __init__(self, job: Job | None) -> None:
        self._job = job
        self._fbp: dict[str, Tensor] = {}

    def first(self, sample: Prepared) -> None:
        A = sample.operator
        if self._job is None or not isinstance(A, Projector) or not is_circular(A.geometry):
            return
        self._fbp = {
            "FDK" if isinstance(A.geometry, ConeBeam) else "FBP": sample.fbp().detach().cpu()
        }
        from ..io.reports.figures import save_preview

        save_preview(self._fbp, self._job.first_preview)
        say([f"a first preview is in {self._job.first_preview}"])

    def beside(self, image: Tensor) -> dict[str, Tensor]:
        images = {**self._fbp, "QMM": image}
        if image.shape != next(iter(images.values())).shape:  # A tall stack: its middle slice.
            return {name: volume[len(volume) // 2] for name, volume in images.items()}
        return images
