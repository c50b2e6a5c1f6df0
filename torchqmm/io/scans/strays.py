"""Leave out the frames among the flats and the darks that are no flats or darks.

A lit dark, a blank flat and a flat with the sample in it each spoil the mean. A median would not
do, since there may be only two frames. But light only adds and a sample only takes away, so the
darkest dark and the brightest flat are to be trusted. The tests are our own.
"""

import numpy as np

from .source import Frames, Source

_ROWS, _BINS = 16, 512  # So much of each frame is looked at.
_CELLS = 16  # A row is averaged over so many stretches, which show a shadow and little noise.
_LIT, _FAINTLY_LIT = 0.1, 0.005  # A dark is so if it has such a share of the beam.
_BLANK = 0.35  # A flat is so if it has under this share of the brightest one's beam.
_LIKE_A_VIEW = 0.3  # A flat shows the sample if it has this share of the views' shadow.
# A beam changes by itself too, so a shadow must take such a share of it: of the beam in the flats
# that were taken at the same time, or in those of another time.
_SHADOW, _SHADOW_OVER_TIME = 0.01, 0.15
_SIGMAS = 6  # Noise does not reach so far.


def drop_stray_fields(source: Source) -> None:
    """Take the strays out of the source's flats and darks, and name them in its warnings."""
    if source.darks is None and (source.flats is None or source.flats.shape[0] < 2):
        return
    views = _a_view(source.frames)
    flats, darks = (None if f is None else _sampled(f) for f in (source.flats, source.darks))
    dark = np.zeros(())
    if source.darks is not None and darks is not None:
        bright = np.percentile(views, 75) if flats is None else _levels(flats).max()
        stray = _unwritten(darks)
        stray[~stray] = _lit(_levels(darks[~stray]), bright)
        # The views have the dark in them, so even a lone dark cannot be brighter than they are.
        stray |= _levels(darks) > (1 + _LIT) * max(_levels(views).max(), 1)
        source.darks = _without(source, source.darks, stray, "darks", "lit or blank")
        dark = dark if stray.all() else darks[~stray].mean(0)
    if source.flats is not None and flats is not None:
        times = np.zeros(len(flats)) if source.flat_times is None else source.flat_times
        stray, flats, views = _unwritten(flats), flats - dark, views - dark
        stray[~stray] = _shadowed(flats[~stray], views, _SHADOW_OVER_TIME)
        if source.darks is not None:  # Even a lone flat must be brighter than the dark.
            stray |= abs(_levels(flats)) < _FAINTLY_LIT * _levels(views).max()
        for time in np.unique(times[~stray]):
            group = ~stray & (times == time)
            stray[group] = _shadowed(flats[group], views, _SHADOW)
        source.flats = _without(source, source.flats, stray, "flats", "blank or shaded")
        source.flat_times = None if source.flat_times is None or stray.all() else times[~stray]


def _sampled(frames: Frames) -> np.ndarray:
    _, rows, bins = frames.shape
    step = rows // _ROWS + 1
    values = frames.read(slice(step // 2, None, step), slice(None, None, bins // _BINS + 1))
    return np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)


def _a_view(frames: Frames) -> np.ndarray:
    """A sample of one view that is not blank, if any is found. Each may be slow to unpack."""
    for number in frames.shape[0] * np.array([2, 1, 3, 0]) // 4:
        if np.ptp(view := _sampled(frames.take(np.array([number])))):
            break
    return view


def _without(
    source: Source, frames: Frames, stray: np.ndarray, name: str, how: str
) -> Frames | None:
    if not stray.any():
        return frames
    numbers = ", ".join(map(str, np.flatnonzero(stray)[:8])) + ", …" * int(stray.sum() > 8)
    source.warnings.append(
        f"{stray.sum()} of the {len(stray)} {name} are left out, as they are {how} (counting "
        f"from 0: {numbers}): check the shutter, and that the sample was out of the beam"
    )
    return None if stray.all() else frames.take(np.flatnonzero(~stray))


def _levels(frames: np.ndarray) -> np.ndarray:
    """The mean of each frame's middle values, which leaves out zingers and marked pixels."""
    ordered = np.sort(frames.reshape(len(frames), -1))
    return ordered[:, ordered.shape[1] // 4 : 3 * ordered.shape[1] // 4 + 1].mean(1)


def _unwritten(frames: np.ndarray) -> np.ndarray:
    """The frames that hold one value throughout, where others of a like level have noise."""
    spread = np.subtract(*np.percentile(frames, [75, 25], (1, 2)))
    constant, levels = np.ptp(frames, (1, 2)) == 0, _levels(frames)
    # A photon counter's true darks are all zero, so a noisy frame must not be the odd one out.
    is_minority = constant.sum() < (spread > 0).sum()
    return constant & is_minority & (abs(levels - np.median(levels)) > np.median(spread))


def _lit(levels: np.ndarray, bright: float) -> np.ndarray:
    """Which darks, of those levels, have seen the beam."""
    above, beam = levels - levels.min(), bright - levels.min()
    if beam <= 0:
        return np.zeros(len(levels), bool)
    rest = above[above <= _LIT * beam]
    usual = np.percentile(rest, 50, method="lower")
    scatter = np.percentile(abs(rest - usual), 50, method="lower") / 0.6745
    # A dark level wanders by a small share of itself.
    least = max(_FAINTLY_LIT * beam, _SIGMAS * scatter, 0.1 * abs(levels.min()))
    return above > usual + least


def _shadowed(flats: np.ndarray, views: np.ndarray, least: float) -> np.ndarray:
    """Which flats are blank or show the sample. The dark has been taken off all frames."""
    levels = _levels(flats)
    if len(flats) < 2 or levels.max() <= 0:
        return np.zeros(len(flats), bool)
    usable = (flats.max(0) > 0.2 * levels.max()) & (flats.max(0) < 3 * levels.max())
    if usable.sum() < _CELLS:
        return levels < _BLANK * levels.max()
    flats, views = (np.minimum(each[:, usable], 3 * levels.max()) for each in (flats, views))
    count = min(_CELLS * len(usable), usable.sum() // 4)
    starts = np.arange(count) * usable.sum() // count
    best = flats[flats.mean(1).argmax()]

    def shadows(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of the beam that each frame lacks, and how uneven that is."""
        passed = np.add.reduceat(frames, starts, 1) / np.add.reduceat(best, starts).clip(1e-30)
        return 1 - passed.mean(1), passed.std(1) / passed.mean(1).clip(0.05)

    (depth, unevenness), of_views = shadows(flats), np.median(shadows(views), 1)
    # The noise of a stretch follows from that of its pixels.
    noise = np.diff(flats - best).std(1) / best.mean() / np.sqrt(2 * usable.sum() / count)
    shows_sample = (
        (depth > max(least, _LIKE_A_VIEW * of_views[0]))
        & (depth > _SIGMAS * noise / np.sqrt(count))
        & (unevenness > np.maximum(_LIKE_A_VIEW * of_views[1], 2 * noise))
    )
    # A uniform sample that fills the view casts an even shadow, which is as deep as the views'.
    as_deep = (abs(depth - of_views[0]) < 0.25 * of_views[0]) & (depth > 2 * _SHADOW_OVER_TIME)
    return shows_sample | as_deep | (depth > 1 - _BLANK)
