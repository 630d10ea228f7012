"""A small ground survey with a spinning plate, to which nuisances and faults can be added."""

import shlex
from dataclasses import replace

import numpy as np

from hpcmap import Pair

RATE_HZ, NSIDE = 5.0, 32


def make_patch(seed, *, n_pairs=4, n_observations=3, length=8192, polarised=0.3, plate=True):
    """A `Pair` for each pair and observation. Half the difference has white noise of rms 1."""
    rng, time_s, pairs = np.random.default_rng(seed), np.arange(length) / RATE_HZ, []
    azimuth = 0.6 * np.abs(time_s / 41.5 % 2 - 1)
    for index in range(n_observations):
        tilt = (0.7, -0.8, 0.1)[index % 3]
        drift = 0.25 * (time_s / time_s[-1] - 0.5)
        x = (azimuth - 0.3) * np.cos(tilt) + drift * np.sin(tilt)
        y = drift * np.cos(tilt) - (azimuth - 0.3) * np.sin(tilt)
        psi, hwp = tilt + 0.5 * azimuth, 2.44 * time_s if plate else None
        for k in range(n_pairs):
            theta, phi, angle = 1.5 + y + 0.01 * k, 1 + x, 0.4 * k
            turn = 2 * (psi + angle + (2 * hwp if plate else 0))
            sky = polarised * (np.sin(9 * phi) * np.cos(turn) + np.cos(8 * theta) * np.sin(turn))
            d1, d2 = np.sqrt(2) * rng.normal(size=(2, length)) + 3 * np.sin(7 * theta + 5 * phi)
            pairs.append(
                Pair(
                    f"p{k}", theta, phi, psi, d1 + sky, d2 - sky, hwp=hwp, azimuth=1 + azimuth,
                    pol_angle_rad=(angle, angle + np.pi / 2), sigma=(2**0.5, 2**0.5),
                    sample_rate_hz=RATE_HZ, start_time_s=1e4 * index,
                )
            )  # fmt: skip
    return pairs


def red_noise(rng, length, knee_hz=0.1, slope=2):
    frequency = np.fft.rfftfreq(2 * length, 1 / RATE_HZ)[1:]
    modes = (
        np.fft.rfft(rng.normal(size=2 * length)) * np.r_[0, (knee_hz / frequency) ** (slope / 2)]
    )
    return np.fft.irfft(modes)[:length]


NUISANCES = {
    "offsets": lambda pair, rng: rng.normal(0, 30),
    "drifts": lambda pair, rng: red_noise(rng, len(pair.psi)),
    "plate": lambda pair, rng: (
        20 * np.cos(pair.hwp + rng.normal()) + 3 * np.cos(3 * pair.hwp + rng.normal())
    ),
    "azimuth": lambda pair, rng: 4 * np.sin(20 * pair.azimuth + rng.uniform(0, 6)),
}


def with_nuisances(pairs, *kinds):
    """Each detector gets its own."""
    rng = np.random.default_rng(99)
    for kind in kinds:
        add = NUISANCES[kind]
        pairs = [replace(p, d1=p.d1 + add(p, rng), d2=p.d2 + add(p, rng)) for p in pairs]
    return pairs


def options_in(text):
    """The flags of a piece of advice, as keywords."""
    words = shlex.split(text[text.index("--") :])
    return {flag[2:].replace("-", "_"): v for flag, v in zip(words[::2], words[1::2], strict=True)}
