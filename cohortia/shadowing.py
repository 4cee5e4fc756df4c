"""A user's own `ibm.py` or `comparison.py` would be imported in place of Cohortia's package of that name."""

from __future__ import annotations

import importlib.util
import os
import sys

_PACKAGES = ("lifehistory", "ibm", "deterministic", "comparison")


def refuse_shadows() -> None:
    home = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
    for name in _PACKAGES:
        if name in sys.modules:
            found = getattr(sys.modules[name], "__file__", None)
        else:
            found = getattr(importlib.util.find_spec(name), "origin", None)
        if found and os.path.realpath(found) != os.path.realpath(os.path.join(home, name, "__init__.py")):
            raise ImportError(f"{found} hides Cohortia's own package '{name}'. Rename it.")
