"""Numbers as a verdict states them."""

import math


def percent(share: float) -> str:
    if not math.isfinite(share):
        return "unknown"
    return f"{float(f'{100 * share:.2g}'):g}%" if abs(share) >= 1e-6 or share == 0 else "<0.0001%"


def figures(value: float, digits: int = 2) -> str:
    """A number to a few significant figures, with an exponent only if it would be long."""
    if not math.isfinite(value):
        return "unknown"
    rounded = float(f"{value:.{digits}g}")
    if rounded == 0 or 1e-3 <= abs(rounded) < 1e5:
        return f"{rounded:g}"
    mantissa, exponent = f"{rounded:.{digits - 1}e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"
