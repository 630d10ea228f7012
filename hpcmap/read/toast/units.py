"""Converting between astropy's unit strings."""

import functools
import math

# Those of most files, to spare the time that importing astropy takes.
_COMMON = {
    ("deg", "rad"): math.pi / 180,
    ("Hz", "GHz"): 1e-9,
    ("MHz", "GHz"): 1e-3,
    ("1 / K2", "1 / mK2"): 1e-6,
    ("1 / K2", "1 / uK2"): 1e-12,
}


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
