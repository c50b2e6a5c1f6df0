"""Talk to the other ranks of `torch.distributed`'s default group."""

from collections.abc import Iterator, Mapping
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


def _backends() -> dict[str, str]:
    """The default group's backend for each kind of device."""
    pairs = (each.partition(":") for each in dist.get_backend_config().split(","))
    return {kind: backend for kind, _, backend in pairs}


def _require_backend(device: torch.device, pairwise: bool) -> None:
    """Refuse tensors that the backend cannot move. Gloo sums those of a GPU, but to send one from
    rank to rank it would read the GPU's address as the host's, and crash."""
    backend = _backends().get(device.type)
    if backend is None or (pairwise and backend == "gloo" and device.type != "cpu"):
        raise ValueError(
            f"the process group's backend ({dist.get_backend_config()}) cannot send tensors on "
            f'{device.type} between ranks: call init_process_group("cpu:gloo,cuda:nccl"), or move '
            "the problem to a device that it serves"
        )


def total(share: Tensor, shared: bool = True) -> Tensor:
    """If it is `shared`, the sum over the ranks, the same to the last bit on each."""
    if not shared:
        return share
    _require_backend(share.device, pairwise=False)
    whole = share.detach().clone(memory_format=torch.contiguous_format)
    with _contact():
        dist.all_reduce(whole)
    return whole


def gather(number: float) -> list[float]:
    """One number from each rank."""
    rank, count = rank_and_count()
    # After a plain `init_process_group()` on a machine with GPUs, there is NCCL alone.
    device = "cpu" if "cpu" in _backends() else "cuda"
    numbers = torch.zeros(count, dtype=torch.float64, device=device)
    numbers[rank] = number
    return total(numbers).tolist()


def swap(to_previous: Tensor, to_next: Tensor) -> tuple[Tensor, Tensor]:
    """What the previous and the next rank send in return. At either end, both are empty."""
    rank, _ = rank_and_count()
    sent = {rank - 1: to_previous, rank + 1: to_next}
    received = {other: tensor.new_empty(tensor.shape) for other, tensor in sent.items()}
    exchange(sent, received)
    return received[rank - 1], received[rank + 1]


def exchange(sent: Mapping[int, Tensor], received: Mapping[int, Tensor]) -> None:
    """With those ranks. Empty tensors are not sent."""
    for tensor in (*sent.values(), *received.values()) if dist.get_world_size() > 1 else ():
        _require_backend(tensor.device, pairwise=True)
    transfers = [
        dist.P2POp(operation, tensor.contiguous(), other)
        for operation, tensors in ((dist.isend, sent), (dist.irecv, received))
        for other, tensor in tensors.items()
        if tensor.numel()
    ]
    with _contact():
        for transfer in dist.batch_isend_irecv(transfers) if transfers else []:
            transfer.wait()
