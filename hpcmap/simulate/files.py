"""Writing a simulation to disk: time streams in the native format, and the sky that they saw."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import healpy
import numpy as np

from hpcmap.base.progress import Progress
from hpcmap.base.team import Team
from hpcmap.errors import InputError
from hpcmap.read.observation import Observation
from hpcmap.read.options import FRAME_LETTERS
from hpcmap.simulate.faults import injected_faults
from hpcmap.simulate.settings import Simulation
from hpcmap.simulate.sky import input_sky
from hpcmap.simulate.survey import UNITS, observe
from hpcmap.write.folder import hold_folder

CHUNK = 1 << 17  # samples made at a time
_FILE_SAMPLES = (1 << 17, 1 << 24)  # least and most, of each pair
_FILES_WANTED = 64  # so that as many ranks have work
_FIELDS = ("theta", "phi", "psi", "d1", "d2")
_STREAMS = "tod/simulated_*.h5"
_UNFINISHED = ".*.partial"


@dataclass(frozen=True)
class _Stretch:
    path: Path
    start: int
    stop: int


def write_simulation(
    simulation: Simulation,
    out: str | Path,
    team: Team | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> None:
    """Write out/tod/*.h5, out/faults.json and, last, out/sky.fits. Collective.

    The files do not depend on the number of ranks. An earlier result stays whole until the
    new one is.
    """
    out, team = Path(out), team or Team()
    progress = progress or Progress(team, enabled=False)
    (survey,) = observe(simulation, team)
    with hold_folder(out, team), contextlib.ExitStack() as stack:
        with team.together():
            if team.is_root:
                _claim_folder(simulation, out, overwrite)
        stack.enter_context(_cleaning_up(survey, out, team))
        stretches = _stretches(simulation.n_samples, out)
        _write_streams(survey, stretches[team.rank :: team.size], team, progress)
        with team.together():
            if team.is_root:
                faults = json.dumps({"pairs": injected_faults(simulation)}, indent=2)
                _partial(out / "faults.json").write_text(faults + "\n")
                _write_sky(simulation, _partial(out / "sky.fits"))
                _publish(out, [stretch.path for stretch in stretches])


def size_on_disk(simulation: Simulation) -> int:
    columns = len(_FIELDS) * len(simulation.pairs) + (simulation.hwp is not None)
    return 8 * columns * simulation.n_samples + 3 * 4 * 12 * simulation.nside**2


def _claim_folder(simulation: Simulation, out: Path, overwrite: bool) -> None:
    for pair in simulation.pairs:
        if "/" in pair.name or "\0" in pair.name or pair.name == ".":
            raise InputError(f"an HDF5 group cannot be called {pair.name!r}; rename that pair")
    sky, source = out / "sky.fits", simulation.sky.map_file
    if source and sky.exists() and sky.samefile(source):
        raise InputError(f"{sky} is this simulation's input; choose another folder")
    if not overwrite and (sky.exists() or any(out.glob(_STREAMS))):
        raise InputError(f"{out} already holds a simulation; use --overwrite to replace it")
    _remove_unfinished(out)
    needed = size_on_disk(simulation)
    free = shutil.disk_usage(next(p for p in (out, *out.absolute().parents) if p.exists())).free
    if needed > free:
        raise InputError(
            f"{simulation.label} takes {needed / 1e9:.3g} GB on disk, and {out} has "
            f"{free / 1e9:.3g} GB free. `hpcmap map` takes a simulation as input, with no files"
        )
    try:
        (out / "tod").mkdir(parents=True, exist_ok=True)
        _partial(sky).touch()
    except OSError as error:
        raise InputError(f"cannot write to {out}: {error.strerror}") from None


def _stretches(n_samples: int, out: Path) -> list[_Stretch]:
    length = int(np.clip(-(-n_samples // _FILES_WANTED), *_FILE_SAMPLES))
    return [
        _Stretch(out / _STREAMS.replace("*", f"{n:05d}"), start, min(start + length, n_samples))
        for n, start in enumerate(range(0, n_samples, length))
    ]


def _partial(path: Path) -> Path:
    return path.with_name(_UNFINISHED.replace("*", path.name))


def _remove_unfinished(out: Path) -> None:
    for name in (_STREAMS, "sky.fits", "faults.json"):
        for path in out.glob(str(_partial(Path(name)))):
            path.unlink(missing_ok=True)


@contextlib.contextmanager
def _cleaning_up(survey: Observation, out: Path, team: Team) -> Iterator[None]:
    try:
        yield
    finally:
        survey.close()
        if team.is_root:
            with contextlib.suppress(OSError):
                _remove_unfinished(out)


def _write_streams(
    survey: Observation, mine: list[_Stretch], team: Team, progress: Progress
) -> None:
    # The root has the most files, so the others finish when it does.
    share = survey.n_samples / max(1, sum(stretch.stop - stretch.start for stretch in mine))
    with progress.bar(survey.n_samples * len(survey.pairs), "simulating") as bar:
        made = shown = 0
        for pair in range(len(survey.pairs)):
            survey.prepare(pair, team)
            with team.together():
                for stretch in mine:
                    _write_pair(survey, pair, stretch)
                    made += stretch.stop - stretch.start
                    bar.update(round(made * share) - shown)
                    shown = round(made * share)
    survey.close()


def _write_pair(survey: Observation, pair: int, stretch: _Stretch) -> None:
    model, length = survey.pairs[pair], stretch.stop - stretch.start
    # Only this rank opens the file, and many cluster file systems have no locks.
    with h5py.File(_partial(stretch.path), "r+" if pair else "w", locking=False) as file:
        group = file.create_group(f"pairs/{model.name}")
        group.attrs.update(pol_angle_rad=model.pol_angle_rad, efficiency=model.efficiency)
        if model.sigma:
            group.attrs["sigma"] = model.sigma
        datasets = {field: group.create_dataset(field, (length,), "f8") for field in _FIELDS}
        if pair == 0:
            file.attrs.update(
                format="hpcmap-tod",
                version=1,
                frame=survey.frame,
                units=survey.units,
                sample_rate_hz=survey.sample_rate_hz,
                start_time_s=survey.times_s(stretch.start, stretch.start + 1)[0],
            )
            if survey.has_hwp:
                datasets["hwp"] = file.create_dataset("hwp", (length,), "f8")
        for done in range(0, length, CHUNK):
            end = min(done + CHUNK, length)
            samples = survey.read(pair, stretch.start + done, stretch.start + end)
            for field, dataset in datasets.items():
                dataset[done:end] = getattr(samples, field)


def _write_sky(simulation: Simulation, path: Path) -> None:
    healpy.write_map(
        path,
        input_sky(simulation),
        nest=True,
        dtype=np.float32,
        coord=FRAME_LETTERS[simulation.frame],
        column_names=["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"],
        column_units=UNITS,
        extra_header=[
            ("POLCCONV", "COSMO"),
            ("FWHM", simulation.fwhm_arcmin, "[arcmin] of the Gaussian smoothing"),
        ],
        overwrite=True,
    )


def _publish(out: Path, streams: list[Path]) -> None:
    """Without sky.fits, a folder is unfinished: it goes first and comes back last."""
    for path in [out / "sky.fits", *out.glob(_STREAMS)]:
        path.unlink(missing_ok=True)
    for path in [*streams, out / "faults.json", out / "sky.fits"]:
        os.replace(_partial(path), path)
