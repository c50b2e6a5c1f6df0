"""A device that is not there: its tensors hold real values, and what a GPU would do is counted.

Triton's kernels run in its interpreter, so import this first, in a process of its own. Tensors of
the host may not be mixed in, as on a GPU. An operation of torch counts as one launch, though an FFT
takes several.
"""

import os

os.environ["TRITON_INTERPRET"] = "1"

import contextlib
import dataclasses
import functools
import gc
import inspect
import sys
import warnings
import weakref
from collections import Counter

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
from triton.runtime.interpreter import InterpretedFunction, interpreter_builder

from torchqmm.kernels.runtime import dispatch

_setup_privateuseone_for_python_backend("pretend")
torch._C._set_only_lift_cpu_tensors(True)  # So that `torch.tensor` uploads by a visible operation.
torch.autograd.set_multithreading_enabled(False)
warnings.filterwarnings("ignore", module="triton")

DEVICE = torch.device("pretend", 0)
NO_WORK = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view"}
READS = {"_local_scalar_dense", "equal", "allclose", "nonzero", "_linalg_check_errors"}

events = []  # Each is its kind, its name, and the line of torchqmm that caused it.
kernels = {}  # What has been launched, as `triton.compile` needs it.
memory = Counter()  # The bytes held "now", and their "peak".
_held = set()


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda = True

    def __new__(cls, values):
        strides = values.stride() if values.layout == torch.strided else None
        offset = values.storage_offset() if strides else None
        made = cls._make_wrapper_subclass(
            cls, values.shape, strides, offset, dtype=values.dtype, device=DEVICE
        )
        made.values_here = values
        if strides is not None and id(storage := values.untyped_storage()) not in _held:
            _count_bytes(id(storage), storage.nbytes())
            weakref.finalize(storage, _count_bytes, id(storage), -storage.nbytes())
        return made

    def __repr__(self):
        return f"OnDevice({self.values_here})"

    def tolist(self):
        return self.cpu().tolist()

    def data_ptr(self):
        return self.values_here.data_ptr()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return perform(operation, args, kwargs or {})


dispatch.PLAIN += (OnDevice,)


class Present(TorchDispatchMode):
    """Within this block, tensors can be made on the device."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return perform(operation, args, kwargs or {})


def _count_bytes(key, size):
    _held.symmetric_difference_update([key])
    memory["now"] += size
    memory["peak"] = max(memory["peak"], memory["now"])


def note(kind, name):
    frame = sys._getframe()
    while frame and not _is_a_caller(frame.f_globals.get("__name__", "")):
        frame = frame.f_back
    events.append((kind, name, frame and f"{frame.f_globals['__name__']}:{frame.f_lineno}"))


def _is_a_caller(module):
    return module.startswith("torchqmm") and "fusion" not in module and "triton" not in module


def bare(value):
    return value.values_here if isinstance(value, OnDevice) else value


def perform(operation, args, kwargs):
    name = operation._schema.name.partition("::")[2]
    tensors = [v for v in pytree.tree_leaves((args, kwargs)) if isinstance(v, torch.Tensor)]
    hosted = [tensor for tensor in tensors if not isinstance(tensor, OnDevice)]
    target = kwargs.get("device") or (tensors[0].device if name == "copy_" else None)
    there = len(hosted) < len(tensors)
    stays = there if target is None else torch.device(target).type == DEVICE.type
    if not there and not stays:
        return operation(*args, **kwargs)

    masks = name.startswith("index") and any(v.dtype == torch.bool for v in tensors[1:])
    if name in ("_to_copy", "copy_") and (hosted or not stays):
        note("upload" if stays else "wait", name)
    elif name.startswith("index") and hosted and isinstance(args[0], OnDevice):
        note("upload", name)
    elif there and any(tensor.ndim for tensor in hosted):
        raise RuntimeError(f"{name} mixes tensors of the host with those of the device")
    elif name in READS or masks:
        note("wait", name)
    elif not operation.is_view and name not in NO_WORK:
        note("launch", name)

    if name == "_conj":  # A wrapper would lose the flag that marks such a view.
        operation = torch.ops.aten._conj_physical.default
    if name == "_efficientzerotensor":  # Likewise, and such a tensor has no memory.
        operation = torch.ops.aten.zeros.default
    args_here, kwargs_here = pytree.tree_map(bare, (args, kwargs))
    if stays and kwargs.get("device") is not None:
        kwargs_here["device"] = "cpu"
    with _disable_current_modes():
        out = operation(*args_here, **kwargs_here)
    changed = kwargs.get("out", args[0] if name.endswith("_") else None)
    if changed is not None and (not stays or changed.shape == out.shape):
        return changed
    return pytree.tree_map_only(torch.Tensor, OnDevice, out) if stays else out


# The interpreter works out a check for overflow after each integer operation, and then drops it.
interpreter_builder.options = dataclasses.replace(
    interpreter_builder.options, sanitize_overflow=False
)
_interpret, _prepare_and_call = InterpretedFunction.run, InterpretedFunction.__call__
_prepared = set()  # The modules that the interpreter has been set up for, in this launch.
_source = functools.cache(inspect.getsource)
_TYPES = {"float32": "fp32", "float64": "fp64", "int32": "i32", "int64": "i64", "bool": "u1"}


def _launch(self, *args, **options):
    assert all(isinstance(v, OnDevice) for v in args if isinstance(v, torch.Tensor))
    module, name = self.fn.__module__, self.fn.__name__
    note("launch", f"{module.rpartition('.')[2]}.{name}")
    kinds, constants = {}, {}
    for (key, parameter), value in zip(
        inspect.signature(self.fn).parameters.items(), args, strict=True
    ):
        if "constexpr" in str(parameter.annotation):
            kinds[key], constants[key] = "constexpr", value
        elif isinstance(value, torch.Tensor):
            kinds[key] = "*" + _TYPES[str(value.dtype).removeprefix("torch.")]
        else:
            kinds[key] = "i32" if -(2**31) <= value < 2**31 else "i64"
    text = _source(self.fn) if name == "fused" else None
    found = {"module": module, "name": name, "text": text, "kinds": kinds, "constants": constants}
    kernels[repr(found)] = found
    _prepared.clear()
    _prepared.add(module)
    # The interpreter leaves its arguments in reference cycles, where they would count as held.
    # With the collector paused they stay in its youngest generation, which is quick to sweep.
    gc.disable()
    try:
        with _disable_current_modes():
            _interpret(self, *map(bare, args), **options)
    finally:
        gc.collect(0)
        gc.enable()


def _call(self, *args, **options):
    """Call a function from a kernel. The interpreter would set itself up anew for each call."""
    if self.fn.__module__ in _prepared:
        return self.rewrite()(*args, **options)
    _prepared.add(self.fn.__module__)
    return _prepare_and_call(self, *args, **options)


InterpretedFunction.run, InterpretedFunction.__call__ = _launch, _call


@contextlib.contextmanager
def counting():
    """Yields a list, which holds the block's events afterwards."""
    start, found = len(events), []
    yield found
    found += events[start:]


def tally(some):
    return Counter(kind for kind, *_ in some)
