"""Store nested dicts and lists of tensors and plain values in a file that holds no pickle.

The file is a NumPy `.npz`. Its entry `tree` is JSON, in which `{"tensor": name}` stands for
another entry.
"""

import hashlib
import json
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .atomic import replacing


def save(path: str | Path, kind: str, version: int, content: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def reference(tensor: torch.Tensor) -> dict[str, str]:
        arrays[name := f"tensor{len(arrays)}"] = tensor.detach().cpu().numpy()
        return {"tensor": name}

    tree = json.dumps({"kind": kind, "format_version": version, **content}, default=reference)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)


def load(path: str | Path, kind: str, version: int, *, tensors: bool = True) -> dict[str, Any]:
    """Read a file of that format version or an earlier one; `format_version` says which."""
    try:
        with (
            Path(path).open("rb") as file,
            np.lib.npyio.NpzFile(file, allow_pickle=False) as entries,
        ):

            def resolve(node: dict[str, Any]) -> Any:
                wanted = tensors and node.keys() == {"tensor"}
                return torch.from_numpy(entries[node["tensor"]]) if wanted else node

            content = json.loads(entries["tree"].tobytes(), object_hook=resolve)
            found = content["kind"], content["format_version"]
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError) as error:
        raise ValueError(f"{path} is damaged, or is not a torchqmm {kind} ({error})") from None
    if found[0] != kind:
        raise ValueError(f"{path} holds a {found[0]}, not a {kind}")
    if found[1] not in range(1, version + 1):
        raise ValueError(
            f"{path} has format {found[1]}, and this torchqmm reads {version}: upgrade it"
        )
    return content


def digest(value: Any) -> str:
    """A hash of a tensor, of anything with a faithful `repr`, or of nested sequences of them."""
    if isinstance(value, torch.Tensor | np.ndarray):
        array = value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else value
        return hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()
    text = "".join(map(digest, value)) if isinstance(value, list | tuple) else repr(value)
    return hashlib.sha256(text.encode()).hexdigest()


def digest_files(paths: Iterable[Path]) -> str:
    """A hash of the files' bytes, whatever their names and dates. Folders do not count."""
    hashes = []
    for path in filter(Path.is_file, paths):
        with path.open("rb") as file:
            hashes.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digest(hashes)
