"""Scans in MATLAB files, v5 or v7.3."""

import math
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from ...kernels.runtime import memory
from ...naming import named
from .source import Frames, Source


def open_scan(path: Path, variable: str | None) -> Source:
    """Read a Helsinki struct, a sparse `A` with its data `m`, or a bare sinogram and its angles."""
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            content = _from_hdf5(file)
    else:
        content = scipy.io.loadmat(path, simplify_cells=True)
    structs = {
        k: v
        for k, v in content.items()
        if isinstance(v, dict) and {"sinogram", "parameters"} <= v.keys()
    }
    if structs:
        return _helsinki(_choose(structs, variable))
    if scipy.sparse.issparse(content.get("A")) and "m" in content:
        return _with_matrix(scipy.sparse.csr_array(content["A"]), np.asarray(content["m"]))
    return _bare(content, variable)


def _choose(candidates: dict[str, Any], variable: str | None) -> Any:
    if variable in candidates or (variable is None and len(candidates) == 1):
        return candidates[variable or next(iter(candidates))]
    if not candidates:
        raise ValueError("it holds no array that could be a sinogram")
    raise ValueError(f"choose one of {', '.join(candidates)} with {named('variable')}")


def _helsinki(struct: dict[str, Any]) -> Source:
    given, sinogram = struct["parameters"], np.asarray(struct["sinogram"])
    if sinogram.ndim == 3:  # Stored as (bins, views, rows).
        sinogram = sinogram.transpose(1, 2, 0)
    try:
        known = {
            "bin_size": float(given.get("pixelSizePost", given.get("pixelSize"))),
            "source_origin": float(given["distanceSourceOrigin"]),
            "source_detector": float(given["distanceSourceDetector"]),
            "unit": str(given.get("distanceUnit", "mm")),
        }
        degrees = np.ravel(given["angles"]).astype(np.float64)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"its parameters lack a distance, the pixel size or the angles: {error}"
        ) from None
    if str(given.get("projectName", "")).startswith("htc2022"):
        known["image_shape"] = (512, 512)
    notes = ["read a Helsinki struct, with its angles and its fan-beam geometry"]
    return Source(Frames.of(sinogram), degrees=degrees, ordered=False, known=known, notes=notes)


def _with_matrix(matrix: scipy.sparse.csr_array, data: np.ndarray) -> Source:
    size = math.isqrt(matrix.shape[1])
    if data.ndim != 2 or matrix.shape != (data.size, size**2):
        raise ValueError(
            f"A, {matrix.shape}, must map a square image to m, {data.shape}, which is (bins, views)"
        )
    row_major = np.arange(size**2).reshape(size, size).T.ravel()
    known = {"matrix": matrix[:, row_major], "image_shape": (size, size)}
    return Source(Frames.of(data.T), known=known, notes=["read the matrix A and the data m"])


def _bare(content: dict[str, Any], variable: str | None) -> Source:
    arrays = {
        k: v for k, v in content.items() if isinstance(v, np.ndarray) and v.dtype.kind in "uif"
    }
    tables = {name: value for name, value in arrays.items() if value.ndim > 1}
    likely = {name: value for name, value in tables.items() if re.search("sino|proj", name.lower())}
    sinogram = _choose(tables if variable or not likely else likely, variable)
    source = Source(
        Frames.of(sinogram), ordered=False, notes=[f"read a sinogram of {sinogram.shape}"]
    )
    for name, value in arrays.items():
        if (
            value.ndim == 1
            and len(value) in sinogram.shape
            and re.search("ang|theta", name.lower())
        ):
            radians = "rad" in name.lower() or ("deg" not in name.lower() and np.ptp(value) < 6.3)
            source.degrees = np.rad2deg(value) if radians else value.astype(np.float64)
            source.notes.append(
                f"angles from {name}, taken as {'radians' if radians else 'degrees'}"
            )
            break
    return source


def _from_hdf5(node: h5py.Group | h5py.Dataset) -> Any:
    """Read a node as `scipy.io.loadmat` would. MATLAB writes each array with its axes reversed."""
    if isinstance(node, h5py.Dataset):
        memory.require(2 * node.nbytes, "cpu", node.name, "check that the file is sound")
        values = np.asarray(node[()]).T.squeeze()
        if node.attrs.get("MATLAB_class") == b"char":
            return "".join(map(chr, values.ravel()))
        return values
    if "MATLAB_sparse" in node.attrs:
        parts = tuple(node[name][()] for name in ("data", "ir", "jc"))
        matrix = scipy.sparse.csc_array(
            parts, (int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1)
        )
        matrix.check_format()
        return matrix
    return {name: _from_hdf5(child) for name, child in node.items() if not name.startswith("#")}
