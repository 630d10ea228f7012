"""FLAC streams: the optional decoder, and the seeking and checking that it leaves undone."""

import contextlib
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcmap.errors import InputError

_CRC_PERIOD = 2**15 - 1


def import_decoder(label: str) -> Any:
    # Importing flacarray would start MPI, which a run on one process must do without.
    muffle = "mpi4py.MPI" not in sys.modules and "MPI_DISABLE" not in os.environ
    if muffle:
        os.environ["MPI_DISABLE"] = "1"
    try:
        from flacarray.decompress import array_decompress
    except ImportError:
        raise InputError(f"{label} is compressed with FLAC: pip install flacarray") from None
    finally:
        if muffle:
            del os.environ["MPI_DISABLE"]
    return array_decompress


def read_range(decode: Callable[..., np.ndarray], start: int, stop: int) -> np.ndarray:
    """libFLAC cannot seek to some samples of a sound stream, if its frames are as small as
    those of flags. Starting a little earlier gets round that.
    """
    for first in (start - early for early in (0, 1, 5_000, 100_000) if early <= start):
        with contextlib.suppress(RuntimeError):
            return decode(first_stream_sample=first, last_stream_sample=stop)[start - first :]
    return decode()[start:stop]


def is_intact(stream: np.ndarray) -> bool:
    """Whether the frames pass their CRC. flacarray would put silence in place of a bad one.

    Each frame ends with its own CRC-16, so all of them together, as a polynomial over GF(2),
    are a multiple of x^16 + x^15 + x^2 + 1 = (x + 1)(x^15 + x + 1).
    """
    if stream[:4].tobytes() != b"fLaC":
        return False
    start, last = 4, False
    while not last:  # Skip the metadata blocks.
        if start + 4 > len(stream):
            return False
        last = bool(stream[start] & 0x80)
        start += 4 + int.from_bytes(stream[start + 1 : start + 4].tobytes())
    frames = stream[start:]
    # Powers of x repeat with this period, so bytes that far apart can be added first.
    n_whole = len(frames) // _CRC_PERIOD * _CRC_PERIOD
    folded = np.bitwise_xor.reduce(frames[:n_whole].reshape(-1, _CRC_PERIOD))
    folded[: len(frames) - n_whole] ^= frames[n_whole:]
    polynomial = int.from_bytes(folded.tobytes())
    if polynomial.bit_count() % 2:
        return False
    for power in (2**k for k in range(14, -1, -1)):
        # Modulo the second factor, x^(15 power) is x^power + 1.
        while high := polynomial >> 15 * power:
            polynomial ^= (high << 15 * power) ^ (high << power) ^ high
    return len(frames) > 0 and polynomial == 0
