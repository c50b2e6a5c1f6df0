"""Copies of an operator with some tensors replaced, which may have deepinv's names and layouts."""

import copy
from typing import Any

from torch import Tensor, nn

from ..operators.base import LinearOperator, keep
from ..operators.batches import broadcast
from ..operators.channels import Channels
from ..operators.convolution import Convolution
from ..operators.fourier import Fourier
from ..operators.items import PerItem
from ..operators.mask import Mask
from ..operators.shapes import Shape
from ..tensors import as_tensor, require_constant


def keywords(operator: LinearOperator) -> dict[str, list[str]]:
    """Each keyword that the operator knows, with the paths of the parts that it may mean."""
    held: dict[str, list[str]] = {}
    vacant: dict[str, list[str]] = {}
    members: set[nn.Module] = set()
    for path, part in operator.named_modules():
        if part in members or not isinstance(part, LinearOperator):
            continue
        if (model := _model(part)) is not part:
            members.update(part.modules())
        for name, attribute in _names(model).items():
            found = vacant if getattr(model, attribute) is None else held
            for keyword in {name, f"{path}.{name}".lstrip(".")}:
                found.setdefault(keyword, []).append(path)
    return vacant | held


def replaced(operator: LinearOperator, keyword: str, value: Any) -> LinearOperator:
    """A copy with that value, which shares all else. Graphs through the original stay valid."""
    path, *others = keywords(operator)[keyword]
    if others:
        choices = " or ".join(f"**{{'{each}.{keyword}': ...}}" for each in (path, *others))
        raise ValueError(f"several parts of the operator have a {keyword}: name one, by {choices}")
    old, name = operator.get_submodule(path), keyword.rpartition(".")[2]
    model, tensor = _model(old), as_tensor(value, name, real=False)
    if tensors := [*old.parameters(), *old.buffers()]:
        tensor = tensor.to(tensors[0].device)
    above = [part for part in operator.modules() if old in part.modules() and part is not old]
    layout = _Layout(name, len(operator.in_shape), sum(isinstance(p, Channels) for p in above))
    new: LinearOperator
    if isinstance(model, Fourier):
        new = _fourier(model, tensor, layout)
    elif type(model) is Convolution:
        new = _convolution(model, tensor, layout)
    elif type(model) is Mask:
        new = _mask(model, tensor, layout)
    else:
        new = _users(model, tensor, name)
    if above and new.out_shape != old.out_shape:
        raise ValueError(
            f"this {name} changes the output of a part from {old.out_shape} to {new.out_shape}, "
            "which the rest does not expect: keep its size, or build a new operator"
        )
    # Only the modules that lead to the part are copied, and none of their tensors.
    shared = [*operator.modules(), *operator.parameters(), *operator.buffers()]
    memo = {id(each): each for each in shared if not any(each is part for part in above)}
    return copy.deepcopy(operator, memo | {id(old): new})


def _model(part: Any) -> LinearOperator:
    """The part or, if it is a mask or a convolution for each item, the first of those."""
    kinds = {type(each) for each in part.operators} if isinstance(part, PerItem) else None
    return part.operators[0] if kinds in ({Mask}, {Convolution}) else part


def _names(part: LinearOperator) -> dict[str, str]:
    """The keywords of the part itself, and the attribute that each stands for."""
    if isinstance(part, Fourier):
        return {"mask": "mask", "coils": "coils", "coil_maps": "coils"}
    if type(part) is Convolution:
        return {"kernel": "kernel", "filter": "kernel"}
    if type(part) is Mask:
        return {"keep": "keep", "mask": "keep"}
    if not part.is_user_code() or isinstance(part, Convolution | Mask):
        return {}  # It may hold what it has derived from its tensors.
    held = [*part.named_parameters(recurse=False), *part.named_buffers(recurse=False)]
    return {name: name for name, _ in held if not name.startswith("_")}


class _Layout:
    """How a keyword's leading dimensions become the batch of the part that takes it.

    Args:
        name: The keyword.
        axes: How many axes the whole operator's input has.
        channels: How many of them belong to a `Channels` around the part.
    """

    def __init__(self, name: str, axes: int, channels: int) -> None:
        self.name, self._axes, self._channels = name, axes, channels

    def batch(self, leading: Shape, part: LinearOperator) -> Shape:
        """The part's own batch, for a value with those dimensions before its own."""
        if all(size == 1 for size in leading):
            return ()
        kept = max(0, len(leading) - self._channels)
        if len(part.in_shape) + self._channels != self._axes or set(leading[kept:]) - {1}:
            raise ValueError(
                f"this part of the operator cannot take one {self.name} for each of {leading} "
                "items and channels: give one for all, or build the operator with PerItem"
            )
        return tuple(leading[:kept])


def _convolution(old: Convolution, kernel: Tensor, layout: _Layout) -> LinearOperator:
    def build(taps: Tensor) -> Convolution:
        method = "auto" if old.method == "separable" else old.method  # It may no longer apply.
        return Convolution(old.in_shape, taps, old.boundary, method=method)

    axes = len(old.in_shape)
    if kernel.ndim == old.kernel.ndim:
        return build(kernel)
    # deepinv's filter is (batch, channels, ...), and never mixes channels.
    extra = kernel.ndim - axes
    if old.kernel.ndim != axes or not (extra == 2 or (extra == 1 and kernel.shape[1] == 1)):
        raise ValueError(
            f"a {layout.name} of {tuple(kernel.shape)} cannot replace one of "
            f"{tuple(old.kernel.shape)}: give it as many dimensions or, for a single kernel over "
            "the image's axes, deepinv's (batch, channels, ...)"
        )
    batch = layout.batch(tuple(kernel.shape[:extra]), old)
    each = [build(taps) for taps in kernel.reshape(-1, *kernel.shape[extra:])]
    return PerItem(each, batch) if batch else each[0]


def _mask(old: Mask, mask: Tensor, layout: _Layout) -> LinearOperator:
    require_constant(mask, layout.name, "a Mask, which is true or false,")
    shape = old.in_shape
    if any(size not in (1, n) for size, n in zip(mask.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(f"a mask of {tuple(mask.shape)} does not broadcast against {shape}")
    leading = tuple(mask.shape[: -len(shape)])
    batch = layout.batch(leading, old)
    each = [Mask(own) for own in mask.expand(*leading, *shape).reshape(-1, *shape)]
    return PerItem(each, batch) if batch else each[0]


def _fourier(old: Fourier, value: Tensor, layout: _Layout) -> Fourier:
    shape = old.in_shape
    samples = shape if old.scattered is None else old.scattered.out_shape[1:]
    if layout.name == "mask":
        own = len(samples)
        # deepinv repeats a mask for the real and the imaginary part, which are its two channels.
        repeated = value.ndim == own + 2 and value.shape[1] == 2 and not value.requires_grad
        if repeated and value[:, 0].equal(value[:, 1]):
            value = value[:, :1]
    else:
        own = len(shape) + 1
        if layout.name == "coil_maps" and value.ndim == own + 1:  # It has no axis of channels.
            value = value[:, None]
    if value.ndim > own:
        value = value.reshape(*layout.batch(tuple(value.shape[:-own]), old), *value.shape[-own:])
    mask, coils = (value, old.coils) if layout.name == "mask" else (old.mask, value)
    # The constructor checks each, and finds its batch. The copy keeps any scattered points.
    sampling, sensing = Fourier(samples, mask), Fourier(shape, coils=coils)
    new = _with(old, mask=mask, coils=coils)
    new.own_batch = broadcast(sampling.own_batch, sensing.own_batch)
    new.out_shape = (*sensing.out_shape[: -len(shape)], *samples)
    return new


def _users(old: LinearOperator, value: Tensor, name: str) -> LinearOperator:
    shape = tuple(getattr(old, name).shape)
    if (1,) * (value.ndim - len(shape)) + shape != value.shape:
        raise ValueError(
            f"the {name} of {type(old).__name__} must keep its shape, {shape}, not become "
            f"{tuple(value.shape)}: for another, build a new operator"
        )
    return _with(old, **{name: value.reshape(shape)})


def _with(old: Any, **tensors: Tensor | None) -> Any:
    """A shallow copy of a module, with those tensors."""
    new = copy.copy(old)
    vars(new).update({k: copy.copy(v) for k, v in vars(new).items() if isinstance(v, dict | set)})
    for name, tensor in tensors.items():
        delattr(new, name)
        keep(new, name, tensor)
    return new
