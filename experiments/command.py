"""The command line of one study, or of several."""

from __future__ import annotations

import argparse
import importlib
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import matplotlib

from experiments.drawing import STYLE
from experiments.study import Study

HERE = Path(__file__).parent


def names() -> list[str]:
    """Every study, as GROUP.NAME."""
    return [f"{path.parent.name}.{path.stem}" for path in sorted(HERE.glob("*/[a-z]*.py"))]


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR", help="default: figures")
    flags.add_argument("--quick", action="store_true", help="fewer replicates and points, and no PDF")
    flags.add_argument("--seed", type=int, default=1, help="default: 1")
    flags.add_argument("--workers", type=int, default=1, help="processes for replicates (default: 1)")
    return flags


def parse(flags: argparse.ArgumentParser, arguments: Sequence[str] | None = None) -> argparse.Namespace:
    """The options, checked before any work is done."""
    options = flags.parse_args(arguments)
    if options.seed < 0 or options.workers < 1:
        flags.error("give a --seed of at least 0 and --workers of at least 1")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        flags.error(f"cannot make the folder {options.out} ({error.strerror}); give another --out")
    return options


def perform(name: str, body: Callable[[Study], None], options: argparse.Namespace) -> bool:
    """Runs one study, and says whether all its claims held. One that breaks does not stop the others."""
    print(name, flush=True)
    start = time.process_time()
    with matplotlib.rc_context(STYLE):
        study = Study(name, options.quick, options.seed, options.workers)
        try:
            body(study)
            study.save(options.out)
        except Exception as error:
            traceback.print_exc()
            study.claim("The study runs to its end", False, f"{type(error).__name__}: {error}")
    print(*study.claims, f"  {time.process_time() - start:.1f} s of CPU time", sep="\n", flush=True)
    return bool(study.claims) and all(claim.holds for claim in study.claims)


def main(body: Callable[[Study], None]) -> NoReturn:
    """Runs the script that defines `body`."""
    script = sys.modules[body.__module__]
    path = Path(str(script.__file__)).resolve()
    sys.exit(0 if perform(f"{path.parent.name}.{path.stem}", body, parse(parser(script.__doc__))) else 1)


def several(arguments: Sequence[str] | None = None) -> int:
    flags = parser("Runs the studies. The exit status is 1 if a claim fails.")
    flags.prog = "python -m experiments"
    flags.epilog = f"studies: {', '.join(names())}"
    flags.add_argument("studies", nargs="*", metavar="STUDY", help="a study or a group of them (default: all)")
    options = parse(flags, arguments)
    chosen = [] if options.studies else names()
    for wanted in options.studies:
        if not (found := [name for name in names() if wanted in (name, *name.split("."))]):
            flags.error(f"there is no study '{wanted}'; choose from {', '.join(names())}")
        chosen += [name for name in found if name not in chosen]
    failed = [name for name in chosen if not perform(name, importlib.import_module(f"experiments.{name}").run, options)]
    print(f"{len(chosen) - len(failed)} of {len(chosen)} studies hold. The figures are in {options.out}.")
    if failed:
        print(f"Failed: {', '.join(failed)}")
    return 1 if failed else 0
