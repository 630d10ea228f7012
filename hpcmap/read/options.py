"""Options that say what to read and how."""

from dataclasses import dataclass, field
from typing import Any

FRAMES = ("ecliptic", "galactic", "equatorial")


def option(default: Any, kind: str | tuple[str, ...], help: str, metavar: str | None = None) -> Any:
    """Declare an option once, for the command line, the config file and `make_maps`.

    `kind` is a tuple of choices, or the name of a parser in `hpcmap.options`: "flag", "text",
    "texts" (a list, or text with commas), "integer", "number" and others.
    """
    return field(default=default, metadata={"kind": kind, "help": help, "metavar": metavar})


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    pairs: tuple[str, ...] = option((), "texts", "Map only the pairs that match.", "GLOB,...")
