"""Writing a file so that it is either whole or absent."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def whole_file(path: Path, *, durable: bool = False) -> Iterator[Path]:
    """Yields a draft to write, which takes the name `path` in one step if the block succeeds."""
    draft = path.with_name(f".{path.name}.{os.urandom(8).hex()}.draft")
    try:
        yield draft
        if durable:
            sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    with whole_file(path, durable=True) as draft:
        draft.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n")


def sync(path: Path) -> None:
    """Wait until a file is on the disk, so that it outlives a crash of the node."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
