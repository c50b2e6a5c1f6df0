"""How close an image is to a reference."""

import torch
from torch import Tensor

from .tensors import takes_arrays

__all__ = ["psnr", "ssim"]


def psnr(image: Tensor, reference: Tensor, *, fit: bool = False) -> float:
    """Peak signal-to-noise ratio in dB, the peak being the reference's peak-to-peak range.

    >>> round(tq.metrics.psnr(torch.tensor([0.1, 1.1]), torch.tensor([0.0, 1.0])))
    20

    Args:
        image: The estimate.
        reference: The truth.
        fit: First fit a gain and an offset, for a reference on an arbitrary scale.
    """
    image, reference = _pair(image, reference)
    if fit:
        image, centred = image - image.mean(), reference - reference.mean()
        gain = ((image * centred).sum() / (image**2).sum()).nan_to_num(0)
        image = gain * image + reference.mean()
    error = (image - reference).square().mean().sqrt()
    return float(20 * ((reference.max() - reference.min()) / error).log10())


def ssim(image: Tensor, reference: Tensor, *, data_range: float | None = None) -> float:
    """Structural similarity with the settings of Wang et al. (2004): a Gaussian window of σ 1.5.

    `data_range` is by default the reference's peak-to-peak range; for 8-bit pictures it is 255.
    """
    from skimage.metrics import structural_similarity

    image, reference = _pair(image, reference)
    return float(
        structural_similarity(
            image.numpy(),
            reference.numpy(),
            data_range=data_range or float(reference.max() - reference.min()),
            gaussian_weights=True,
            use_sample_covariance=False,
        )
    )


@takes_arrays("image", "reference")
def _pair(image: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    if image.shape != reference.shape:
        raise ValueError(f"cannot compare shapes {tuple(image.shape)} and {tuple(reference.shape)}")
    return image.detach().to("cpu", torch.float64), reference.detach().to("cpu", torch.float64)
