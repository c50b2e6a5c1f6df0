"""Join the other processes that `torchrun` has started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from ..kernels.runtime.ranks import ALONE, Ranks

_PATIENCE = timedelta(days=30)  # A block may take hours. A rank that dies is noticed at once.


def is_follower() -> bool:
    """Whether `torchrun` has started this process as any rank but the first."""
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and os.environ.get("RANK", "0") != "0"


@contextmanager
def joined(task: str, device: str) -> Iterator[Ranks]:
    """Join the other ranks, which swap only a few numbers. With `cuda`, each takes its own GPU."""
    if (size := int(os.environ.get("WORLD_SIZE", 1))) == 1:
        yield ALONE
        return
    if task != "ct":
        raise ValueError(f"{task} runs in one process: start it without torchrun")
    if device == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield Ranks(dist.get_rank(), size, int(os.environ.get("LOCAL_WORLD_SIZE", size)))
    finally:
        dist.destroy_process_group()
