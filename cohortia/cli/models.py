"""`cohortia models`"""

from __future__ import annotations

import sys
import tomllib
from typing import Annotated

from typer import Argument

from cohortia.library import bundled
from lifehistory.errors import ModelError, suggest


def models(name: Annotated[str | None, Argument(metavar="[NAME]", help="The model to print.")] = None) -> None:
    """List the bundled models, or print one to copy."""
    files = bundled()
    if name is None:
        width = max(map(len, files))
        for key, path in files.items():
            print(f"{key:{width}}  {tomllib.loads(path.read_text('utf-8'))['about']}")
    elif name in files:
        sys.stdout.buffer.write(files[name].read_bytes())
    else:
        raise ModelError(f"There is no bundled model '{name}'. {suggest(name, files)}")
