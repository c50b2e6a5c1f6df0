"""Keep torch from computing in less than a tensor's precision, which would spoil every adjoint."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor


class _Float32:
    """Turns TF32 and bfloat16 products off while anyone is inside. The switches are global."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._changed: list[tuple[Any, str, Any]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._changed = []
                for owner, name, exact in _switches():
                    if (before := getattr(owner, name)) != exact:
                        self._changed.append((owner, name, before))
                        setattr(owner, name, exact)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            for change in [] if self._inside else reversed(self._changed):
                setattr(*change)


def _switches() -> list[tuple[Any, str, Any]]:
    """Each of torch's switches as its owner, its name, and the value that keeps full precision.

    From torch 2.9 on, the older switches raise once a user has touched the newer. Those form a
    tree, in which one that is not set follows its parent. Parents come first here, so a switch is
    written only if the user has set it, and the others go on following.
    """
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return [(backends.cuda.matmul, "allow_tf32", False), (backends.cudnn, "allow_tf32", False)]
    owners = [] if backends.flags_frozen() else [backends, backends.cudnn]
    owners += (
        backends.cuda.matmul,
        backends.cudnn.conv,
        backends.mkldnn.matmul,
        backends.mkldnn.conv,
    )
    return [(owner, "fp32_precision", "ieee") for owner in owners]


_float32 = _Float32()


@contextlib.contextmanager
def full_precision(like: Tensor) -> Iterator[None]:
    """Suspend autocast on the tensor's device, and the narrower kinds of float32 product."""
    kind, nothing = like.device.type, contextlib.nullcontext()
    active = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    with (
        torch.autocast(kind, enabled=False) if active else nothing,
        nothing if torch.compiler.is_compiling() else _float32,
    ):
        yield
