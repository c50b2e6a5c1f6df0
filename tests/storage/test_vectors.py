"""Passes over slabs, against the same functions on whole tensors."""

import contextlib
import threading
from types import SimpleNamespace

import pytest
import torch
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import pad

from torchqmm.kernels.runtime import transfer
from torchqmm.storage import vectors
from torchqmm.storage.base import Outputs, each_block
from torchqmm.storage.disk import Disk
from torchqmm.storage.host import Host
from torchqmm.storage.vectors import SlabVector, commit, lazily, loaded, run


def stored(storage, values, name="given", most=3):
    def copy(span):
        return Outputs({"v": values[span.start : span.stop].numpy()})

    done = storage.sweep(name, len(values), 0, most, each_block(copy))
    return SlabVector.of(storage, done.arrays["v"], 0)


def smoothed(x):
    wide = pad(x, (0, 0, 0, 0, 1, 1))
    return wide[:-2] - 3 * x + wide[2:]


def roughness(x, y):
    """A vector and a sum, both of which look one slice further."""
    return smoothed(x) * y, (x.diff(dim=0).square().sum() + (smoothed(y) * x).sum())[None]


def files_of(disk):
    return {path.parent for path in disk.folder.glob("*/*") if path.suffix != ".json"}


@given(st.integers(1, 12), st.integers(1, 5), st.booleans())
def test_a_pass_gives_what_the_whole_would(tmp_path_factory, slices, thickest, on_disk):
    a, b = torch.randn(2, slices, 3, 2, dtype=torch.float64)
    storage = Disk(tmp_path_factory.mktemp("passes")) if on_disk else Host()

    def compute(a, b):
        inner = lazily(smoothed, lazily(smoothed, a, halo=1) * b, halo=1)
        return run(roughness, inner - a, -b, halo=1)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vectors, "_THICKEST", thickest)
        vector, total = compute(stored(storage, a, "a"), stored(storage, b, "b", 2))
    assert relative(loaded(vector), compute(a, b)[0]) < 1e-14
    assert float(total) == pytest.approx(float(compute(a, b)[1]), rel=1e-11, abs=1e-11)
    assert torch.equal(vector.along(1).read(range(0, 3, 2)), loaded(vector)[:, ::2])


def test_the_files_of_a_vector_go_when_it_does(tmp_path):
    x = stored(disk := Disk(tmp_path), torch.ones(5, 2, 2))
    for _ in range(4):
        x = commit(x + x)
    assert len(files_of(disk)) == 2 and (loaded(x) == 16).all()  # The last pass read the other.


def test_a_run_that_is_repeated_computes_nothing_twice(tmp_path):
    calls = []

    def doubled(x):
        calls.append(len(x))
        return 2 * x, x.sum()[None]

    def program():
        x = stored(Disk(tmp_path), torch.ones(5, 2, 2))
        first, again = run(doubled, x), run(doubled, x)
        return run(doubled, first[0] + again[0])[1]

    assert program() == 80 and calls == [5, 5, 5]
    assert program() == 80 and calls == [5, 5, 5]


def test_a_damaged_pass_names_the_remedy(tmp_path):
    stored(Disk(tmp_path), torch.ones(5, 2, 2))
    next(tmp_path.glob("*/*.json")).write_text("{")
    with pytest.raises(ValueError, match=r"damaged.*overwrite"):
        stored(Disk(tmp_path), torch.ones(5, 2, 2))


def test_a_gpu_gets_the_next_slab_while_it_computes(monkeypatch):
    """With stand-ins for CUDA's streams and tensors, which note what is asked of them."""
    events, copied = [], [threading.Event() for _ in range(3)]
    copying = SimpleNamespace(synchronize=lambda: events.append("wait"))

    @contextlib.contextmanager
    def on(stream):
        events.append("side stream" if stream is copying else "wrong stream")
        yield

    def read(item, allocate):
        def to(device, non_blocking):
            assert non_blocking and allocate is transfer._pinned
            assert threading.current_thread() is not threading.main_thread()
            events.append(f"copy {item}")
            return SimpleNamespace(item=item, record_stream=lambda _: copied[item].set())

        return [SimpleNamespace(to=to)]

    monkeypatch.setattr(torch.cuda, "Stream", lambda device: copying)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: None)
    monkeypatch.setattr(torch.cuda, "stream", on)
    for number, (slab,) in enumerate(transfer.uploaded(read, range(3), torch.device("cuda"))):
        assert slab.item == number and copied[min(number + 1, 2)].wait(60)
        assert number or not copied[2].is_set()  # No more than two are on the device.
    assert events == [each for k in range(3) for each in ("side stream", f"copy {k}", "wait")]
