"""Run a trial for each of the seeds that the command line asks for."""

import argparse
from multiprocessing import get_context


def trials_by_seed(trial, description, first):
    """Yield each seed and its trial's outcome, in order. `first` is the default first seed."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--first", type=int, default=first, help="seed")
    parser.add_argument("--count", type=int, default=24)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with get_context("fork").Pool(arguments.processes) as pool:
        yield from zip(seeds, pool.imap(trial, seeds), strict=True)
