"""Save a module for a backward pass, as autograd saves a tensor.

A backward pass that calls a module again must find it as the forward pass did. By then
`functional_call` has put other tensors back, or a loop has set the next batch's mask.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..tensors import is_mapped

Entry = tuple[dict[str, Any], str, Any]  # A table of a module, a name in it, and its value.
# A repeat may differ by so much, since a user's code may add in any order, and in float32.
_ROUNDING = 100 * torch.finfo(torch.float32).eps
_REMEDY = "call backward first, or keep what changes in a module, and replace its tensors"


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
        self._probes = [_Probe(probe) for probe in probes]
        self._copies = {id(tensor): tensor.detach().clone() for tensor in copied}
        # A probe decides for a user's code, which may keep a counter or a buffer to work in.
        foreign = [part for part in module.modules() if probes and _runs_user_code(part)]
        probed = {part for each in foreign for root in _reached(each) for part in root.modules()}
        self._entries = [entry for part in {*module.modules(), *probed} for entry in _entries(part)]
        self._versions = {
            id(value): value._version
            for part in module.modules()
            if part not in probed
            for *_, value in _entries(part)
            if isinstance(value, Tensor) and value.numel() and not value.is_inference()
        }

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Within this block the module is as it was. If that cannot be had, it raises."""
        earlier = [(table, key, self._unchanged(key, value)) for table, key, value in self._entries]
        changes = [entry for entry in earlier if entry[0].get(entry[1]) is not entry[2]]
        with _assigned(changes):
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


def _entries(module: nn.Module) -> list[Entry]:
    tables: list[Any] = [vars(module), module._parameters, module._buffers, module._modules]
    return [(table, key, value) for table in tables for key, value in table.items()]


def _runs_user_code(module: Any) -> bool:
    return hasattr(module, "is_user_code") and module.is_user_code()


def _reached(operator: nn.Module) -> list[nn.Module]:
    """The operator, and the modules that its functions are methods of, or close over."""
    found: list[Any] = [operator]
    for value in vars(operator).values():
        found += [value.__self__] if inspect.ismethod(value) else []
        if inspect.isfunction(value):
            with contextlib.suppress(ValueError):  # A name that it closes over has no value yet.
                names = inspect.getclosurevars(value)
                found += [*names.nonlocals.values(), *names.globals.values()]
    return [each for each in found if isinstance(each, nn.Module)]


@contextlib.contextmanager
def _assigned(entries: Sequence[Entry]) -> Iterator[None]:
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
        if self._found.is_meta or is_mapped(self._found):  # Its values cannot be compared.
            return True
        if (again := self._call()).shape != self._found.shape:
            return False
        slack = max(_ROUNDING, torch.finfo(again.dtype).eps) * self._found.norm()
        return not (again - self._found).norm() > slack

    def _call(self) -> Tensor:
        with torch.no_grad(), contextlib.ExitStack() as stack:
            for kind, dtype in self._autocast:  # A cached cast would lose its weight's gradient.
                stack.enter_context(torch.autocast(kind, dtype, cache_enabled=False))
            return self._function()
