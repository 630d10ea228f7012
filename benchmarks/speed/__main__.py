"""Run benchmarks by name, with nothing else running on the machine."""

import compileall
import tempfile
from pathlib import Path

import click

import hpcmap
from benchmarks.speed import commands, destriping, in_memory, many_ranks
from benchmarks.speed.measure import Bench

BENCHMARKS = {
    function.__name__.replace("_", "-"): function
    for function in (
        in_memory.peers_512,
        in_memory.peers_512_thin,
        in_memory.peers_2048,
        in_memory.peers_deep,
        in_memory.agreement,
        in_memory.variations,
        commands.start_up,
        commands.two_ranks,
        commands.two_ranks_float64,
        commands.strategies,
        commands.memory,
        commands.stages_2048,
        commands.sky_2048,
        destriping.destripe_64,
        destriping.destripe_512,
        destriping.destripe_growth,
        destriping.destripe_kinds,
        destriping.destripe_iterations,
        destriping.destripe_two_ranks,
        destriping.destripe_2048,
        many_ranks.counts,
        many_ranks.model,
        many_ranks.destripe_counts,
        many_ranks.destripe_model,
    )
}
_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command(epilog="\b\n" + "\n".join(f"{name}: {f.__doc__}" for name, f in BENCHMARKS.items()))
@click.argument(
    "names", nargs=-1, required=True, type=click.Choice([*BENCHMARKS, "all"]), metavar="NAME...|all"
)
@click.option("--results", type=_FOLDER, default="benchmark-results", show_default=True)
@click.option(
    "--peers", type=_FOLDER, default=".venv-peers", show_default=True, help="Their environments."
)
@click.option("--repeats", default=3, show_default=True)
def main(names: tuple[str, ...], results: Path, peers: Path, repeats: int) -> None:
    """Each benchmark leaves NAME.json and NAME.png. Up to 15 GB of scratch goes in TMPDIR."""
    # As pip does, unless the install is editable.
    compileall.compile_dir(Path(hpcmap.__file__).parent, quiet=1)
    for name in BENCHMARKS if "all" in names else names:
        with tempfile.TemporaryDirectory() as scratch:
            BENCHMARKS[name](Bench(Path(scratch), results, peers.absolute(), repeats))


main()
