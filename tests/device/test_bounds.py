"""No geometry leads a Triton kernel out of its tensors."""

import numpy as np
import torch
import wild
from triton.runtime import interpreter

from scripts.benchmarks import pretend

# Wild geometries of each kind that the interpreter gets through quickly.
SEEDS = 12, 23, 34, 35, 37, 38, 39, 46, 51


def test_wild_geometries_touch_only_the_kernels_arguments(monkeypatch):
    spans, strays, accesses = [], [], []
    executor, builder = interpreter.GridExecutor, interpreter.InterpreterBuilder
    start, load, store = (
        executor._init_args_hst,
        builder.create_masked_load,
        builder.create_masked_store,
    )

    def noting(self, *arguments):
        given, named = start(self, *arguments)
        stored = [t.untyped_storage() for t in (*given, *named.values()) if torch.is_tensor(t)]
        spans[:] = [(each.data_ptr(), each.data_ptr() + each.nbytes()) for each in stored]
        return given, named

    def checked(pointers, mask):
        inside = np.any([(pointers.data >= a) & (pointers.data < b) for a, b in spans], 0)
        accesses.append(pointers.data.size)
        strays.extend(pointers.data[mask.data.astype(bool) & ~inside])
        return interpreter.TensorHandle(mask.data.astype(bool) & inside, mask.dtype)

    monkeypatch.setattr(executor, "_init_args_hst", noting)
    monkeypatch.setattr(
        builder, "create_masked_load", lambda s, p, m, *more: load(s, p, checked(p, m), *more)
    )
    monkeypatch.setattr(
        builder, "create_masked_store", lambda s, p, v, m, *k: store(s, p, v, checked(p, m), *k)
    )
    for seed in SEEDS:
        accesses.clear()
        wild.exercise([seed], lambda x: x.to(pretend.DEVICE))
        assert accesses and not strays, seed
