"""Put the vectors of a solver's state into a checkpoint, and take them out again."""

from typing import Any

from torch.utils import _pytree as pytree

from .base import Array, Storage
from .vectors import SlabVector, commit


def packed(state: Any) -> tuple[Any, list[Array]]:
    """The state with plain data in place of each `SlabVector`, and the arrays that those name."""
    arrays: list[Array] = []

    def pack(vector: SlabVector) -> dict[str, Any]:
        array = commit(vector).source
        assert isinstance(array, Array)
        arrays.append(array)
        return {"slabs": array.saved(), "axis": vector.axis}

    return pytree.tree_map_only(SlabVector, pack, state), arrays


def unpacked(state: Any, storage: Storage) -> tuple[Any, list[Array]]:
    """The inverse of `packed`."""
    arrays: list[Array] = []

    def is_packed(node: Any) -> bool:
        return isinstance(node, dict) and "slabs" in node

    def unpack(node: Any) -> Any:
        if not is_packed(node):
            return node
        arrays.append(array := storage.restored(node["slabs"]))
        return SlabVector.of(storage, array, node["axis"])

    return pytree.tree_map(unpack, state, is_leaf=is_packed), arrays
