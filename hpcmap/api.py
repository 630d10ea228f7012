"""`make_maps`: the map-maker as a function."""

import contextlib
import os
import warnings
from typing import Any

from hpcmap.base import signals
from hpcmap.base.progress import Progress
from hpcmap.base.team import Team, abort_if_alone
from hpcmap.base.textfile import read_toml
from hpcmap.errors import InputError
from hpcmap.inputs import open_inputs
from hpcmap.options import MapOptions, flag_name, parse_values
from hpcmap.result import Result
from hpcmap.run.lifecycle import run_maps


def make_maps(
    inputs: Any,
    nside: int | None = None,
    *,
    comm: Any = None,
    config: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Make I, Q and U maps with the temperature leakage removed.

    Args:
        inputs: A TOAST `Data`, a litebird_sim `Simulation`, or this rank's observations of
            either or its `Pair`s, of which it may have none; or the same files, folders and
            simulation TOMLs on every rank. Time streams in memory are neither copied nor changed.
        nside: HEALPix resolution, a power of two up to 8192.
        comm: An mpi4py communicator, all of whose ranks make this call. None is one process,
            and needs no MPI library.
        config: A TOML file of options. Keywords win over it.
        progress: Report progress on standard error.
        **options: Those of `hpcmap map`, with `_` for `-`: `spins=(0, 1)`, `method="auto"`,
            `write="all"`, `memory="4G"`. With `out`, maps go to that folder as they are made
            and are not kept in memory.

    Raises:
        InputError: On every rank, if the input or the options cannot be used.
    """
    team = Team(comm)
    with abort_if_alone(team), contextlib.ExitStack() as stack:
        with team.together():
            stored = read_toml(os.fspath(config)) if config else {}
            given = parse_values(MapOptions, {"nside": nside, **options}, "")
            chosen = MapOptions(**parse_values(MapOptions, stored, str(config)) | given)
        _refuse_if_ranks_differ(chosen, team)
        if chosen.checkpoint_every:
            stack.enter_context(signals.listening())
        summary, maps = run_maps(
            lambda: open_inputs(inputs, team, chosen),
            chosen,
            team,
            Progress(team, enabled=progress),
        )
    for warning in summary["warnings"] if team.is_root else ():
        warnings.warn(warning, stacklevel=2)
    store = chosen.out.absolute() if chosen.out else maps
    assert store is not None
    return Result(summary, team, store)


def _refuse_if_ranks_differ(options: MapOptions, team: Team) -> None:
    roots = team.bcast(options)
    with team.together():
        for name, value in vars(options).items():
            if value != getattr(roots, name):
                raise InputError(f"ranks 0 and {team.rank} were given different {flag_name(name)}")
