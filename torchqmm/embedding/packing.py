"""Place the drawings of a graph's components side by side."""

import numpy as np


def aligned(x: np.ndarray) -> np.ndarray:
    """Centre a drawing, and turn it so that it is widest along the first axis."""
    x = x - x.mean(0)
    return x @ np.linalg.eigh(x.T @ x)[1][:, ::-1]


def packed(parts: list[np.ndarray], gap: float, fixed: list[np.ndarray]) -> list[np.ndarray]:
    """Arrange the `parts` in rows, the tallest first, to the right of the `fixed` ones."""
    sizes = np.array([np.append(np.ptp(x, axis=0), 0)[:2] for x in parts]) + gap
    flat = parts[0].shape[1] == 1
    width = np.inf if flat else max(sizes[:, 0].max(), 1.2 * np.sqrt(sizes.prod(1).sum()))
    origin = np.max([x.max(0) for x in fixed], 0) if fixed else np.zeros(parts[0].shape[1])
    moved, left, top, row_height = list(parts), 0.0, 0.0, 0.0
    for k in np.argsort(-sizes[:, 1], kind="stable"):
        if left + sizes[k, 0] > width:
            left, top, row_height = 0.0, top - row_height, 0.0
        moved[k] = parts[k].copy()
        moved[k][:, 0] += origin[0] + gap + left - parts[k][:, 0].min()
        moved[k][:, 1:2] += origin[1:2] + top - parts[k][:, 1:2].max(0)
        left, row_height = left + sizes[k, 0], max(row_height, sizes[k, 1])
    return moved
