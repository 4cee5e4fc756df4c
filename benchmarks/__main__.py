"""Prints the table of speeds. Run it on an idle machine."""

from __future__ import annotations

import argparse
import os
import platform

import llvmlite.binding as llvm

from benchmarks import commands, individuals, limits

GROUPS = {
    group.__name__: group
    for group in (
        individuals.agent_step,
        individuals.memory,
        individuals.threads,
        individuals.events,
        individuals.counts,
        limits.ebt,
        limits.equilibria,
        commands.start_up,
        commands.comparisons,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", action="append", choices=GROUPS, help="run this group; repeatable")
    chosen = parser.parse_args().only or GROUPS
    print(f"{os.cpu_count()} cores ({llvm.get_host_cpu_name()}), {platform.system()} {platform.machine()}, ", end="")
    print(f"Python {platform.python_version()}\n\n| Work | Measured | Target | Met |\n|---|---|---|---|")
    for name in chosen:
        for row in GROUPS[name]():
            print(f"| {row.work} | {row.measured} | {row.target} | {'yes' if row.met else '**no**'} |", flush=True)


if __name__ == "__main__":
    main()
