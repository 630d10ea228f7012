"""Plot strong and weak scaling from the summary.json of result folders.

    python benchmarks/plot_scaling.py --strong DIR... --weak DIR... --out FILE.png

Efficiency is samples a second for each rank, relative to the run with the fewest ranks. Of
several runs on one number of ranks, the one of median time is taken.
"""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

# Rounding a simulation's length to whole samples changes it by less than this.
_SAME_LOAD = 0.01


@dataclass(frozen=True)
class Run:
    folder: Path
    ranks: int
    samples: int
    seconds: dict[str, float]  # by stage, and the total
    bytes_sent: int  # by the rank that sent the most

    @property
    def rate_per_rank(self) -> float:
        return self.samples / self.seconds["total"] / self.ranks


def read_run(folder: Path) -> Run:
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_bytes())
        run = Run(
            folder,
            summary["ranks"],
            summary["samples"]["total"],
            summary["seconds"],
            summary["parallel"]["bytes_sent"],
        )
        if run.rate_per_rank > 0:
            return run
    except OSError as error:
        raise ValueError(f"{folder} is not a finished result: {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, ZeroDivisionError):
        pass
    raise ValueError(f"{path} is not the summary of a run of hpcmap map")


def read_series(kind: str, folders: list[Path]) -> list[Run]:
    """One run for each number of ranks, in rising order."""
    runs = sorted(map(read_run, folders), key=lambda run: (run.ranks, run.seconds["total"]))
    for run in runs:
        expected = runs[0].samples * (run.ranks / runs[0].ranks if kind == "weak" else 1)
        if abs(run.samples / expected - 1) > _SAME_LOAD:
            raise ValueError(
                f"{run.folder} has {run.samples:,} samples, but {kind} scaling from "
                f"{runs[0].folder} needs {expected:,.0f}"
            )
    repeats: dict[int, list[Run]] = {}
    for run in runs:
        repeats.setdefault(run.ranks, []).append(run)
    return [same[len(same) // 2] for same in repeats.values()]


def efficiencies(runs: list[Run]) -> list[float]:
    return [run.rate_per_rank / runs[0].rate_per_rank for run in runs]


def table(kind: str, runs: list[Run]) -> str:
    lines = [f"{kind} scaling", "ranks         samples    seconds  efficiency  MB sent a rank"]
    lines += [
        f"{run.ranks:5} {run.samples:15,} {run.seconds['total']:10.2f} {efficiency:11.0%} "
        f"{run.bytes_sent / 1e6:15,.1f}"
        for run, efficiency in zip(runs, efficiencies(runs), strict=True)
    ]
    return "\n".join(lines)


def plot_series(axes: Any, kind: str, runs: list[Run]) -> None:
    time, efficiency, stages = axes
    ranks = [run.ranks for run in runs]
    totals = [run.seconds["total"] for run in runs]
    ideal = [total * share for total, share in zip(totals, efficiencies(runs), strict=True)]

    time.plot(ranks, totals, "o-", label="measured")
    time.plot(ranks, ideal, "--", color="grey", label="ideal")
    time.set(title=f"{kind.capitalize()} scaling", ylabel="wall time (s)")
    if kind == "strong" and ranks[-1] > 8 * ranks[0]:
        time.set_yscale("log")
    else:
        time.set_ylim(0, 1.15 * max(totals))
    time.legend()

    percent = [100 * share for share in efficiencies(runs)]
    efficiency.plot(ranks, percent, "o-")
    efficiency.axhline(100, linestyle="--", color="grey")
    efficiency.set(title="Efficiency", ylabel="% of ideal", ylim=(0, 1.1 * max(percent)))

    for axis in (time, efficiency):
        axis.set_xscale("log", base=2)
        axis.set_xticks(ranks, map(str, ranks))
        axis.minorticks_off()

    below = [0.0] * len(runs)
    for stage in (name for name in runs[0].seconds if name != "total"):
        shares = [100 * run.seconds.get(stage, 0) / run.seconds["total"] for run in runs]
        stages.bar(list(map(str, ranks)), shares, bottom=below, label=stage)
        below = [under + share for under, share in zip(below, shares, strict=True)]
    stages.set(title="Stages", ylabel="% of the time", ylim=(0, 100))
    stages.legend(loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    for axis in axes:
        axis.set_xlabel("ranks")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for kind, same in (("strong", "samples"), ("weak", "samples for each rank")):
        text = f"results with the same {same}"
        parser.add_argument(f"--{kind}", nargs="+", type=Path, metavar="DIR", help=text)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.png")
    given = parser.parse_args()
    folders = {kind: dirs for kind in ("strong", "weak") if (dirs := getattr(given, kind))}
    if not folders:
        parser.error("give --strong, --weak or both")
    try:
        series = {kind: read_series(kind, dirs) for kind, dirs in folders.items()}
        figure = Figure(figsize=(13, 3.8 * len(series)), layout="constrained")
        rows = figure.subplots(len(series), 3, squeeze=False)
        for axes, (kind, runs) in zip(rows, series.items(), strict=True):
            plot_series(axes, kind, runs)
        given.out.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(given.out, dpi=110)
    except (ValueError, OSError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    print("\n\n".join(table(kind, runs) for kind, runs in series.items()))


if __name__ == "__main__":
    main()
