"""A simulation as a TOML that stands alone, for users to keep or edit."""

import json
import re
from pathlib import Path
from typing import Any

from hpcmap.simulate.keys import keys_of
from hpcmap.simulate.load import VERSION
from hpcmap.simulate.settings import Detector, Simulation


def as_toml(simulation: Simulation) -> str:
    tables = {
        "": {"version": VERSION, **_keys(simulation)},
        "[scan]": {"kind": simulation.scan.kind, **_keys(simulation.scan)},
        "[hwp]": {"kind": "none"},
        "[sky]": _keys(simulation.sky),
        "[accuracy]": _keys(simulation.accuracy),
    }
    if simulation.hwp:
        tables["[hwp]"] = {"kind": simulation.hwp.kind, **_keys(simulation.hwp)}
    for pair in simulation.pairs:
        name = pair.name if re.fullmatch(r"[A-Za-z0-9_-]+", pair.name) else _text(pair.name)
        both = {key: [getattr(one, key) for one in pair.detectors] for key in keys_of(Detector)}
        given = {key: two for key, two in both.items() if None not in two}
        tables[f"[pairs.{name}]"] = _keys(pair) | given
    return "\n\n".join(
        "\n".join([header, *(f"{key} = {_text(value)}" for key, value in table.items())]).strip()
        for header, table in tables.items()
    )


def _keys(settings: Any) -> dict[str, Any]:
    values = {key: getattr(settings, key) for key in keys_of(type(settings))}
    return {key: value for key, value in values.items() if value is not None}


def _text(value: Any) -> str:
    """JSON spells numbers, lists and strings as TOML does, except that it leaves DEL bare."""
    return json.dumps(value, ensure_ascii=False, default=Path.as_posix).replace("\x7f", r"\u007f")
