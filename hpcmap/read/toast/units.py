"""Converting between astropy's unit strings."""

import functools
import math

# Those of most files, to spare the time that importing astropy takes.
_COMMON = {("deg", "rad"): math.pi / 180}


@functools.cache
def conversion(unit: str, wanted: str) -> float | None:
    """The factor that turns values in `unit` into `wanted`; None if there is none."""
    if unit == wanted:
        return 1.0
    if (unit, wanted) in _COMMON:
        return _COMMON[unit, wanted]
    from astropy import units

    try:
        return float(units.Unit(unit).to(wanted))
    except ValueError:
        return None
