"""Rings: the image of detector pixels that read too high or too low in every view."""

import scipy.ndimage
import torch
from torch import Tensor

_SECTORS = 8


def find_stripes(sinogram: Tensor) -> Tensor:
    """Each detector pixel's offset, to subtract from every view; zero where none stands out.

    The scan is cut into sectors of consecutive views. An offset counts as far as the sectors agree
    on it, which the object's own detail makes them do only if it is a thin ring about the axis.
    """
    sectors = torch.stack(
        [views.mean(0) for views in sinogram.tensor_split(min(_SECTORS, len(sinogram)))]
    )
    width = 2 * max(4, sinogram.shape[-1] // 80) + 1
    # A median filter keeps edges, but misses offsets on a slope; so take the slope out first.
    slope = _median(sectors.diff(prepend=sectors[..., :1]), width)
    level = sectors - slope.cumsum(-1)
    found = level - _median(level, width)
    # A median is as rough as a third of the offsets. Smooth it, but no further than that explains.
    limit = 1.5 * found.abs().mean()
    rough = level - found
    rough = rough - torch.from_numpy(scipy.ndimage.gaussian_filter1d(rough.cpu().numpy(), 1.5)).to(
        rough
    )
    found = found + torch.where(rough.abs() < limit, rough, 0)
    stripes = found.quantile(0.5, 0)
    doubt = ((found - stripes).abs().quantile(0.5, 0) * 1.48) ** 2 * (1.6 / len(found))
    doubt = torch.maximum(doubt, _median(doubt, width))
    usual = (stripes.abs().median() * 1.48) ** 2
    evidence = torch.maximum(usual, stripes**2 / 8)
    return stripes * (1 - doubt / evidence).nan_to_num(0).clamp(min=0) * (evidence > 2 * doubt)


def ring_level(image: Tensor) -> float:
    """The rms of the fine detail in an image's mean over circles, relative to the image's rms."""
    image = image.detach().cpu().double()
    y, x = (torch.arange(size) - (size - 1) / 2 for size in image.shape)
    radius = y[:, None].hypot(x).round().long()
    inside = radius < 0.45 * min(image.shape)
    counts = radius[inside].bincount()
    profile = radius[inside].bincount(image[inside]) / counts.clamp(min=1)
    detail = profile - _median(profile, 15)
    return float(((detail**2 * counts).sum() / (image[inside] ** 2).sum()).sqrt())


def _median(values: Tensor, width: int) -> Tensor:
    size = (1,) * (values.ndim - 1) + (width,)
    return torch.from_numpy(
        scipy.ndimage.median_filter(values.cpu().numpy(), size, mode="mirror")
    ).to(values)
