"""Time a call, run one in a fresh process, and read the peak memory."""

import multiprocessing
import resource
import statistics
import time

# Python's arguments for torchrun, on the loopback interface and a free port.
TWO_RANKS = ["-m", "torch.distributed.run", "--nproc-per-node", "2", "--rdzv-backend", "c10d"]
TWO_RANKS += ["--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1"]


def seconds(function, *arguments, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def fresh(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(pool.apply(function, arguments), flush=True)


def peak():
    return f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB"
