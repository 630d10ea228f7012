"""A simulation as an `Observation`, whose samples are made when they are read."""

import hashlib
import math
from dataclasses import dataclass, replace

import healpy
import numpy as np

from hpcmap.base.team import Team
from hpcmap.read.observation import Observation, PairModel, Samples
from hpcmap.simulate.beam import Beam, Mode, beam_modes, beam_of, read_beam_file
from hpcmap.simulate.convolve import ConvolvedSky, GridLayout, convolve
from hpcmap.simulate.interpolate import fill_signal, new_scratch
from hpcmap.simulate.node import Node
from hpcmap.simulate.noise import add_noise
from hpcmap.simulate.scan import BLOCK, Telescope, mount, padded
from hpcmap.simulate.settings import DetectorPair, Simulation
from hpcmap.simulate.sky import fill_sky, input_spectra

UNITS = "uK_CMB"


def observe(simulation: Simulation, team: Team | None = None) -> list[Observation]:
    """The simulation as input for `make_maps`. Collective, and quick: no sky is made yet."""
    team = team or Team()
    with team.together():
        # So that the last pair's beam is not refused after hours of work on the others.
        if team.is_root and simulation.sky.spectra_file:
            input_spectra(simulation)
        for path in simulation.beam_files if team.is_root else ():
            read_beam_file(path)
    node = Node(team)
    # The emptiest node sets the share of the sky that a rank must allow for.
    ranks_on_node = -int(team.max(np.array([-node.size]))[0])
    node.close()
    return [
        SimulatedSurvey(
            label=simulation.label,
            format="simulation",
            n_samples=simulation.n_samples,
            pairs=tuple(_model(simulation, pair) for pair in simulation.pairs),
            has_hwp=simulation.hwp is not None,
            frame=simulation.frame,
            units=UNITS,
            sample_rate_hz=simulation.sample_rate_hz,
            simulation=simulation,
            ranks_on_node=ranks_on_node,
        )
    ]


def _model(simulation: Simulation, pair: DetectorPair) -> PairModel:
    """What the map-maker is told, which is nothing of the faults."""
    first, second = pair.detectors
    sigma = simulation.sigma(first), simulation.sigma(second)
    return PairModel(
        pair.name,
        pol_angle_rad=(math.radians(first.pol_angle_deg), math.radians(second.pol_angle_deg)),
        efficiency=(first.efficiency, second.efficiency),
        sigma=sigma if any(sigma) else None,
    )


@dataclass(kw_only=True, eq=False)
class SimulatedSurvey(Observation):
    simulation: Simulation
    ranks_on_node: int = 1

    def __post_init__(self) -> None:
        self.telescope = Telescope(self.simulation)
        self._node: Node | None = None
        self._alm: np.ndarray | None = None
        self._skies: dict[Beam, ConvolvedSky] = {}
        self._buffer = np.empty((6, 0))

    def _beams(self, pair: int) -> list[Beam]:
        return [beam_of(self.simulation, one) for one in self.simulation.pairs[pair].detectors]

    def _plan(self, beam: Beam) -> tuple[list[Mode], GridLayout]:
        lmax, accuracy = self.simulation.lmax, self.simulation.accuracy
        modes = beam_modes(beam, lmax, accuracy.mode_tolerance)
        return modes, GridLayout.of(modes, lmax, accuracy.oversampling)

    def node_bytes(self) -> int:
        """The memory that the sky takes on each node, for the pair that needs most."""
        needs = {frozenset(self._beams(pair)) for pair in range(len(self.pairs))}
        sizes = {beam: 4 * self._plan(beam)[1].size for beam in frozenset().union(*needs)}
        grids = max(sum(sizes[beam] for beam in beams) for beams in needs)
        return grids + 3 * 8 * healpy.Alm.getsize(self.simulation.lmax)

    def resident_bytes(self, team: Team) -> int:
        return self.node_bytes() // min(self.ranks_on_node, team.size)

    def prepare(self, pair: int, team: Team) -> None:
        """Convolve the sky with the pair's beams, unless the pair before had the same."""
        simulation, beams = self.simulation, self._beams(pair)
        if self._node is None:
            self._node = Node(team)
        node = self._node
        for beam in [beam for beam in self._skies if beam not in beams]:
            node.free(self._skies.pop(beam).memory)
        if self._alm is None:
            alm = node.allocate((3, healpy.Alm.getsize(simulation.lmax)), np.complex64)
            with team.together():
                if node.rank == 0:
                    fill_sky(simulation, alm)
            node.publish()
            self._alm = alm
        for beam in beams:
            if beam not in self._skies:
                with team.together():
                    modes, layout = self._plan(beam)
                self._skies[beam] = convolve(self._alm, modes, layout, node)

    def close(self) -> None:
        node, self._node, self._alm, self._skies = self._node, None, None, {}
        self._buffer = np.empty((6, 0))
        if node is not None:
            node.close()

    def read(self, pair: int, start: int, stop: int) -> Samples:
        start, n_samples = int(start), int(stop - start)
        settings, model = self.simulation.pairs[pair], self.pairs[pair]
        if not all(beam in self._skies for beam in self._beams(pair)):
            raise RuntimeError(f"pair {model.name!r} was read before it was prepared")
        if self._buffer.shape[1] < n_samples:
            self._buffer = np.empty((6, padded(n_samples)))
        rows = self._buffer[:, : padded(n_samples)]
        skies = [self._skies[beam] for beam in self._beams(pair)]
        detectors = [
            (
                sky,
                mount(settings, one),
                np.array(
                    [one.gain, one.efficiency, math.radians(one.pol_angle_deg - one.beam_angle_deg)]
                ),
                index == 0 or sky is not skies[0],
                new_scratch(BLOCK, sky.grid.shape[2]),
                rows[4 + index],
            )
            for index, (one, sky) in enumerate(zip(settings.detectors, skies, strict=True))
        ]
        for block, attitude in self.telescope.blocks(start, mount(settings), rows[:4]):
            hwp = rows[3, block]
            for sky, place, response, is_cold, scratch, signal in detectors:
                fill_signal(
                    sky.grid,
                    sky.terms,
                    attitude,
                    hwp,
                    place,
                    response,
                    is_cold,
                    scratch,
                    signal[block],
                )
        rows = rows[:, :n_samples]
        if model.sigma:
            add_noise(rows[4:], start, np.array(model.sigma), self.simulation.seed, model.name)
        theta, phi, psi, hwp, first, second = rows
        return Samples(theta, phi, psi, first, second, hwp if self.has_hwp else None)

    def read_pointing(
        self, pair: int, start: int, stop: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        angles = self.telescope.angles(int(start), int(stop), mount(self.simulation.pairs[pair]))
        return angles[0], angles[1], None

    def fingerprint(self) -> str:
        simulation = self.simulation
        digest = hashlib.sha256(repr(replace(simulation, label="")).encode())
        for path in (simulation.sky.map_file, simulation.sky.spectra_file, *simulation.beam_files):
            if path:
                status = path.stat()
                digest.update(f"{status.st_size} {status.st_mtime_ns}".encode())
        return digest.hexdigest()
