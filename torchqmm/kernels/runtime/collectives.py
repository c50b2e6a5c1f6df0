"""Talk to the other ranks of `torch.distributed`'s default group."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor


def rank_and_count() -> tuple[int, int]:
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "call torch.distributed.init_process_group first, in a program started by torchrun"
        )
    return dist.get_rank(), dist.get_world_size()


@contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(
            f"rank {dist.get_rank()} lost contact with another rank: see that rank's output, then "
            "start the job again; with a checkpoint, it continues from there"
        ) from error


def total(share: Tensor) -> Tensor:
    """The sum over the ranks, the same to the last bit on each."""
    if share.is_meta:
        return share
    whole = share.detach().clone(memory_format=torch.contiguous_format)
    with _contact():
        dist.all_reduce(whole)
    return whole


def gather(number: float) -> list[float]:
    """One number from each rank."""
    rank, count = rank_and_count()
    device = "cuda" if dist.get_backend() == "nccl" else "cpu"
    numbers = torch.zeros(count, dtype=torch.float64, device=device)
    numbers[rank] = number
    return total(numbers).tolist()


def swap(to_previous: Tensor, to_next: Tensor) -> tuple[Tensor, Tensor]:
    """What the previous and the next rank send in return. At either end, both are empty."""
    rank, _ = rank_and_count()
    sent = to_previous.contiguous(), to_next.contiguous()
    received = torch.empty_like(sent[0]), torch.empty_like(sent[1])
    transfers = [
        dist.P2POp(operation, tensor, neighbour)
        for neighbour, outgoing, incoming in zip((rank - 1, rank + 1), sent, received, strict=True)
        for operation, tensor in ((dist.isend, outgoing), (dist.irecv, incoming))
        if tensor.numel()
    ]
    with _contact():
        for transfer in dist.batch_isend_irecv(transfers) if transfers else []:
            transfer.wait()
    return received
