"""Save a module for a backward pass, as autograd saves a tensor.

A backward pass that calls a module again must find it as the forward pass did. By then
`functional_call` has put other tensors back, or a loop has set the next batch's mask.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..tensors import transforms_are_active

# A repeat may differ by so much, since a user's code may add in any order, and in float32.
_ROUNDING = 100 * torch.finfo(torch.float32).eps
_REMEDY = "call backward first, or give each call an operator and tensors of its own"


class SavedModule:
    """The attributes of a module and of all its parts, as they are now. Tensors are not copied.

    Args:
        module: What to save.
        probes: Functions that run a user's code, which may read anything. Each is called now and
            again later, and must give the same both times.
        copied: Tensors that are copied after all, so that they may be changed in place.
    """

    def __init__(
        self,
        module: nn.Module,
        probes: Sequence[Callable[[], Tensor]] = (),
        copied: Sequence[Tensor] = (),
    ) -> None:
        self._name = type(module).__name__
        self._entries = [
            (table, key, value)
            for part in module.modules()
            for table in (vars(part), part._parameters, part._buffers, part._modules)
            for key, value in table.items()
        ]
        self._versions = {
            id(value): value._version
            for *_, value in self._entries
            if isinstance(value, Tensor) and value.numel() and not value.is_inference()
        }
        self._copies = {id(tensor): tensor.detach().clone() for tensor in copied}
        self._probes = [] if transforms_are_active() else [_Probe(probe) for probe in probes]

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Within this block the module is as it was. If that cannot be had, it raises."""
        earlier = [(table, key, self._unchanged(key, value)) for table, key, value in self._entries]
        changes = [entry for entry in earlier if entry[0].get(entry[1]) is not entry[2]]
        with assigned(changes):
            if not all(probe.repeats() for probe in self._probes):
                raise RuntimeError(
                    f"what a function in this {self._name} computes has changed since the forward "
                    f"pass, so its gradient would be wrong: {_REMEDY}"
                )
            yield

    def _unchanged(self, key: str, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)]
        if id(value) in self._versions and value._version != self._versions[id(value)]:
            raise RuntimeError(
                f"`{key}` in this {self._name} has been modified in place since the forward pass, "
                f"and the gradient needs its earlier value: {_REMEDY}"
            )
        return value


@contextlib.contextmanager
def assigned(entries: Sequence[tuple[dict[str, Any], str, Any]]) -> Iterator[None]:
    """Within this block, each table has that value under that key."""
    absent = object()
    before = [(table, key, table.get(key, absent)) for table, key, _ in entries]
    for table, key, value in entries:
        table[key] = value
    try:
        yield
    finally:
        for table, key, value in before:
            table[key] = value
            if value is absent:
                del table[key]


class _Probe:
    """What a function gives now. It is repeated under the same autocast."""

    def __init__(self, function: Callable[[], Tensor]) -> None:
        self._function = function
        self._autocast = [
            (kind, torch.get_autocast_dtype(kind))
            for kind in ("cpu", "cuda")
            if torch.is_autocast_enabled(kind)
        ]
        self._found = self._call().clone()

    def repeats(self) -> bool:
        if (again := self._call()).shape != self._found.shape or again.is_meta:
            return again.is_meta
        slack = max(_ROUNDING, torch.finfo(again.dtype).eps) * self._found.norm()
        return not (again - self._found).norm() > slack

    def _call(self) -> Tensor:
        with torch.no_grad(), contextlib.ExitStack() as stack:
            for kind, dtype in self._autocast:  # A cached cast would lose its weight's gradient.
                stack.enter_context(torch.autocast(kind, dtype, cache_enabled=False))
            return self._function()
