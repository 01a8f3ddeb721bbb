"""Run the speed benchmarks, and print a Markdown table. Each row is a ratio of two sides measured in this one run."""

import argparse
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context

from common import Line


def _lazily(module: str, *arguments: str, function: str = "measure") -> Callable[[], Iterable[Line]]:
    return lambda: getattr(import_module(module), function)(*arguments)


BENCHMARKS = {
    "env1": _lazily("peer", "env1"),
    "cartpole": _lazily("peer", "cartpole"),
    "door_open": _lazily("peer", "door_open"),
    "paper": _lazily("paper_loop"),
    "moments": _lazily("moment_pass"),
    "rows": _lazily("large_logs", function="rows"),
    "memory": _lazily("memory"),
    "decisions": _lazily("large_logs", function="decisions"),
    "ranks": _lazily("large_logs", function="ranks"),
    "one_more": _lazily("more_work", function="one_more"),
    "fqe": _lazily("more_work", function="fqe"),
    "reading": _lazily("reading"),
    "references": _lazily("references"),
    "startup": _lazily("startup"),
}


def _print(name: str) -> None:
    for line in BENCHMARKS[name]():
        print(f"| {' | '.join(line)} |", flush=True)


def main() -> None:
    """Run the benchmarks that are named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()}")
    # Before torch is imported, and for every child process.
    os.environ["OMP_NUM_THREADS"] = "1"
    print("| work | ours | the other side | ratio |\n|---|---|---|---|", flush=True)
    for name in names:
        # Each in a fresh process: on Linux, a child's peak memory starts at that of its parent.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(_print, name).result()


if __name__ == "__main__":
    main()
