"""Every template in jobs/, but for the long run, submitted to SLURM."""

import json
import re
import sys

import healpy
import numpy as np
from support.launch import TESTS, wait_until

OUT = "the maps $(touch oops) *"


def plot(slurm, kind):
    """The rank counts and samples that the plotting script finds in the job's results."""
    results = list((slurm.folder / OUT).iterdir())
    script = TESTS.parent / "benchmarks" / "plot_scaling.py"
    table = slurm.run(sys.executable, script, kind, *results, "--out", "plot.png").stdout
    assert (slurm.folder / "plot.png").stat().st_size
    return [tuple(line.split()[:2]) for line in table.splitlines() if "%" in line]


def test_slurm_accepts_every_template_as_it_stands(slurm):
    templates = sorted(slurm.jobs.glob("*.sbatch"))
    assert len(templates) == 8, "a new template needs a test of its own"
    for template in templates:
        slurm.run("sbatch", "--test-only", "--nodes=2", template)
        assert "#SBATCH --threads-per-core=1\n" in template.read_text()


def test_each_rank_gets_a_whole_core(slurm):
    stand_in = slurm.folder / "hpcmap"
    stand_in.write_text("#!/bin/sh\necho started; sleep 100\n")
    stand_in.chmod(0o755)
    slurm.env["PATH"] = f"{slurm.folder}:{slurm.env['PATH']}"
    job = slurm.sbatch(slurm.jobs / "one_node.sbatch")
    wait_until(lambda: slurm.log(job).count("started") == 16)
    assert slurm.cores(job) == 16
    assert " CPUs=32 " in slurm.run("scontrol", "show", "step", f"{job}.0").stdout


def test_one_node(slurm, survey):
    job = slurm.submit("one_node", *survey.arguments(OUT), nodes=1, tasks=3, options=["--mem=2G"])
    log = slurm.wait(job)
    summary = survey.check(slurm.folder / OUT)
    assert summary["ranks"] == 3
    # Less what MPI's buffers have taken beyond the allowance for libraries.
    assert 0 <= 0.9 * 2**31 / 3 - summary["memory_cap_bytes"] < 64 << 20
    assert log.count("mapping: 100%") == log.count("wrote ") == 1


def test_bad_input_fails_the_job_with_one_message(slurm):
    job = slurm.submit("one_node", "nothing here", "--nside=2", "--out", OUT, nodes=1, tasks=2)
    assert slurm.wait(job, "FAILED").count("hpcmap: error:") == 1
    assert "ExitCode=2:0" in slurm.run("scontrol", "show", "job", job).stdout


def test_site_settings_reach_a_job_submitted_from_anywhere(slurm, survey):
    site = slurm.jobs.rename(slurm.folder / "else where") / "site.sh"
    text = site.read_text()
    text = text.replace("# export SBATCH_PARTITION=compute", "export SBATCH_PARTITION=other")
    text = text.replace('# source "$HOME/hpcmap/.venv/', f'source "{sys.prefix}/')
    site.write_text(text)
    slurm.env["PATH"] = "/usr/bin:/bin"
    # Only the file's location is handed on, so the job has to read it again.
    script = 'source "$1"; shift; PATH=/usr/bin:/bin sbatch --parsable --ntasks=2 "$@"'
    template = site.with_name("one_node.sbatch")
    job = slurm.run(
        "bash", "-c", script, "-", site, template, *survey.arguments(OUT)
    ).stdout.strip()
    slurm.wait(job)
    assert slurm.field(job, "Partition") == ["other"]
    assert survey.check(slurm.folder / OUT)["ranks"] == 2


def test_many_nodes(slurm, sharp_survey):
    job = slurm.submit("many_nodes", sharp_survey.tod, "--out", OUT, "--partial", tasks=2)
    slurm.wait(job)
    assert slurm.field(job, "NodeList") == ["node[1-2]"]
    summary = sharp_survey.check(slurm.folder / OUT)
    assert (summary["nside"], summary["ranks"]) == (2048, 4)


def test_destripe_on_two_nodes_as_planned(slurm):
    simulation = slurm.folder / "drifting.toml"
    simulation.write_text('preset = "demo"\nsample_rate_hz = 0.002\nknee_hz = 1e-4\n')
    arguments = simulation, "--nside=8", "--dtype=float64"
    plan = slurm.run("hpcmap", "plan", *arguments, "--destripe=auto", "--ranks=3", "--node-cores=2")
    request = re.findall(r"^#SBATCH (.*)", plan.stdout, re.MULTILINE)
    job = slurm.sbatch(*request, slurm.jobs / "destripe.sbatch", *arguments, "--out", OUT)
    assert "iteration" in slurm.wait(job)
    assert slurm.field(job, "NodeList") == ["node[1-2]"]
    summary = json.loads((slurm.folder / OUT / "summary.json").read_text())
    assert summary["ranks"] == 3 and summary["solver"]["converged"]
    assert not summary["solver"]["spilled"]
    slurm.run("hpcmap", "map", *arguments, "--destripe=auto", "--out=alone")
    spread, alone, variance = (
        healpy.read_map(slurm.folder / name, field=1)
        for name in (f"{OUT}/maps.fits", "alone/maps.fits", "alone/cov.fits")
    )
    assert np.max(np.abs(spread - alone) / np.sqrt(variance)) < 0.01


def test_a_template_runs_on_what_plan_asks_for(slurm, survey):
    plan = slurm.run("hpcmap", "plan", survey.tod, "--nside=2", "--ranks=3", "--node-cores=2")
    request = re.findall(r"^#SBATCH (.*)", plan.stdout, re.MULTILINE)
    alone = slurm.sbatch(*request, "--wrap=sleep 100")
    assert slurm.cores(alone) == 3
    slurm.run("scancel", alone)
    job = slurm.sbatch(*request, slurm.jobs / "many_nodes.sbatch", *survey.arguments(OUT))
    slurm.wait(job)
    assert slurm.field(job, "NodeList") == ["node[1-2]"]
    assert survey.check(slurm.folder / OUT)["ranks"] == 3


def test_array_over_pairs(slurm, survey):
    (slurm.folder / "pair list").write_bytes(b"ideal\r\n*e[vw]e*\r\n$(touch oops)\r\n")
    job = slurm.submit("array_pairs", "pair list", OUT, survey.tod, "--nside=2", nodes=1, tasks=2)
    log = slurm.wait(job, "COMPLETED", "COMPLETED", "FAILED", "FAILED")
    results = sorted((slurm.folder / OUT).iterdir())
    assert {result.name: list(survey.check(result)["pairs"]) for result in results} == {
        "pairs-1": ["ideal"],
        "pairs-2": ["skewed", "uneven"],
    }
    assert "$(touch oops)" in log and "line 4 of pair list names no pair" in log


def test_array_over_realisations(slurm):
    simulation = slurm.write_simulation(rate_hz=0.001)
    arguments = [simulation, OUT, "--nside=4"]
    job = slurm.submit("array_realisations", *arguments, options=["--array=1,5"])
    slurm.wait(job, "COMPLETED", "COMPLETED")
    assert "seed = 1\n" in simulation.read_text()
    slurm.run("hpcmap", "map", simulation, "--nside=4", "--out=direct")
    direct, first, fifth = (
        healpy.read_map(slurm.folder / name / "maps.fits", field=1)
        for name in ("direct", f"{OUT}/seed-1", f"{OUT}/seed-5")
    )
    np.testing.assert_allclose(first, direct, atol=1e-5 * direct.std())
    assert (fifth - direct).std() > direct.std() / 2


def test_strong_scaling(slurm, survey):
    slurm.wait(slurm.submit("strong_scaling", OUT, survey.tod, "--nside=2", tasks=3))
    assert plot(slurm, "--strong") == [(count, "14,400") for count in "1246"]
    for result in (slurm.folder / OUT).iterdir():
        assert result.name == f"ranks-{survey.check(result)['ranks']}"


def test_weak_scaling(slurm):
    job = slurm.submit(
        "weak_scaling", slurm.write_simulation(rate_hz=0.001), OUT, "--nside=4", tasks=2
    )
    slurm.wait(job)
    assert plot(slurm, "--weak") == [("1", "94,674"), ("2", "189,345"), ("4", "378,690")]
