"""Beyond this machine: counts from oversubscribed ranks, and a model built on them."""

import math

import healpy as hp

from benchmarks.speed.commands import write_pixels
from benchmarks.speed.measure import Bench
from benchmarks.speed.scan import write_files
from hpcmap.accumulate.layout import make_layout
from hpcmap.accumulate.pointing import RECORD
from hpcmap.accumulate.table import table_bytes
from hpcmap.accumulate.tiles import tile_sky
from hpcmap.combine.mail import mail_bytes, slot_length
from hpcmap.run.memory.model import DEEP_DEPTH, PROCESS_BYTES, RECORD_BYTES
from hpcmap.run.plan import Rates
from hpcmap.run.rounds import round_length
from hpcmap.solve.eliminate import share_stride

_RANKS = (1, 2, 4, 8, 16, 32)
_COUNTS = ("bytes_sent", "collectives", "peak_memory_bytes", "sample_imbalance")
_SAMPLES = 8 * 10**6

# Assumed of the cluster; nothing here was measured on one.
_LATENCY_S = 2e-6
_NODE = 128  # ranks
_RANK_BYTES_PER_S = 25e9 / _NODE  # one 200 Gb/s link for each node
_FILE_SYSTEM_BYTES_PER_S = 500e9
_STORED_BYTES = 20  # a pair-sample in float32, with the plate's angle shared
_SMALL_COLLECTIVES = 5  # in a round of scatter, beside its two all-to-alls


def counts(bench: Bench) -> None:
    """What does not depend on timing, for the busiest of 1 to 32 ranks."""
    from matplotlib.figure import Figure

    patch = hp.query_disc(256, (1, 0, 0), 0.2, nest=True)
    surveys = {
        "sky": write_files(bench.scratch / "tod", _SAMPLES, 0.25),
        "patch": write_pixels(bench.scratch / "patch", 256, patch, _SAMPLES),
    }
    findings = {}
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    panels = dict(zip(_COUNTS, figure.subplots(1, len(_COUNTS)), strict=True))
    for survey, files in surveys.items():
        for reduce in ("scatter", "allreduce"):
            flags = "--nside", 256, "--reduce", reduce, "--memory", "600M"
            runs = [bench.whole_command(files, *flags, ranks=ranks) for ranks in _RANKS]
            found = findings[f"{survey}, {reduce}"] = {
                key: [r[key] for r in runs] for key in _COUNTS
            }
            for key, axes in panels.items():
                axes.plot(_RANKS, found[key], "o-", label=f"{survey}, {reduce}")
                axes.set(
                    title=key.replace("_", " "),
                    xlabel="ranks",
                    xscale="log",
                    xticks=_RANKS,
                    xticklabels=_RANKS,
                )
    panels["bytes_sent"].legend(fontsize=8)
    bench.save("counts", {}, {"ranks": _RANKS, **findings})
    figure.savefig(bench.results / "counts.png", dpi=80)


def model(bench: Bench) -> None:
    """A MODEL, not a measurement: 1,000 pairs for a year at 160 Hz and Nside 2048, by scatter."""
    n_pairs, pair_samples, layout, rates = (
        1000,
        160 * 365.25 * 86400,
        make_layout((0, 1, 2)),
        Rates(),
    )
    findings = {}
    for all_ranks, n_groups in ((256, 1), (256, 2), (1024, 1), (1024, 8), (4096, 1), (4096, 32)):
        ranks, turns = all_ranks // n_groups, math.ceil(n_pairs / n_groups)
        tiling = tile_sky(2048, ranks)
        samples, pixels = pair_samples / ranks, tiling.n_pixels / ranks
        rounds = math.ceil(samples / round_length(ranks))
        # At worst an all-to-all is one message to each rank; an allreduce is a tree.
        messages = rounds * (
            2 * ranks * (ranks > _NODE) + _SMALL_COLLECTIVES * 2 * math.log2(ranks)
        )
        totals_bytes = pixels * 8 * (1 + share_stride(layout)) * (n_groups > 1)
        seconds = {
            "read": n_groups * pair_samples * _STORED_BYTES / _FILE_SYSTEM_BYTES_PER_S,
            "compute": samples
            * (rates.per_sample(layout) + (rates.scatter if ranks > _NODE else rates.mail))
            + pixels * rates.per_pixel(layout),
            "transfer": (samples * 8 * RECORD * (1 - _NODE / ranks) + totals_bytes / turns)
            / _RANK_BYTES_PER_S,
            "latency": messages * _LATENCY_S,
        }
        tables = table_bytes(
            tiling, layout.stride + share_stride(layout), pixels, 2 * tiling.tiles_per_rank
        )
        held = tables + DEEP_DEPTH * pixels * RECORD_BYTES + 200 * round_length(ranks)
        if ranks <= _NODE:
            held += mail_bytes(ranks, slot_length(ranks, round_length(ranks)))
        findings[f"{all_ranks} ranks in {n_groups} group(s)"] = {
            **{f"{part}_s": round(value * turns) for part, value in seconds.items()},
            "total_s": round(sum(seconds.values()) * turns),
            "memory_mb": round((PROCESS_BYTES + held) / 1e6),
        }
    bench.save("model", {}, findings)
