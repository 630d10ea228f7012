import json
import runpy
import sys

import pytest
from matplotlib.image import imread
from support.launch import TESTS


def plot(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["plot_scaling.py", *map(str, arguments)])
    runpy.run_path(TESTS.parent / "benchmarks" / "plot_scaling.py", run_name="__main__")


def result(parent, size, samples, seconds):
    folder = parent / f"{size} {samples} {seconds}"
    folder.mkdir()
    summary = {
        "ranks": size,
        "samples": {"total": samples},
        "seconds": {"read": seconds / 4, "solve": 3 * seconds / 4, "total": seconds},
        "parallel": {"bytes_sent": 2_000_000 * (size - 1)},
    }
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder


def test_efficiencies_are_those_of_the_median_runs(tmp_path, monkeypatch, capsys):
    times = [(16, 2.0), (2, 8.0), (4, 50.0), (4, 5.0), (4, 4.5)]
    strong = [result(tmp_path, size, 1000, seconds) for size, seconds in times]
    weak = [result(tmp_path, 1, 500, 3.0), result(tmp_path, 3, 1501, 4.0)]
    plot(monkeypatch, "--strong", *strong, "--weak", *weak, "--out", tmp_path / "plot.png")
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if "%" in line]
    assert rows == [
        ["2", "1,000", "8.00", "100%", "2.0"],
        ["4", "1,000", "5.00", "80%", "6.0"],
        ["16", "1,000", "2.00", "50%", "30.0"],
        ["1", "500", "3.00", "100%", "0.0"],
        ["3", "1,501", "4.00", "75%", "4.0"],
    ]
    assert imread(tmp_path / "plot.png").std() > 0


@pytest.mark.parametrize(
    ("kind", "summary", "message"),
    [
        ("--weak", "same", "has 1,000 samples, but weak scaling from"),
        ("--strong", None, "is not a finished result"),
        ("--strong", "[]", "is not the summary"),
    ],
)
def test_folders_that_do_not_fit_are_refused(tmp_path, monkeypatch, capsys, kind, summary, message):
    first, second = result(tmp_path, 1, 1000, 2.0), result(tmp_path, 2, 1000, 1.0)
    if summary is None:
        (second / "summary.json").unlink()
    elif summary != "same":
        (second / "summary.json").write_text(summary)
    with pytest.raises(SystemExit, match="2"):
        plot(monkeypatch, kind, first, second, "--out", tmp_path / "plot.png")
    assert message in capsys.readouterr().err
    assert not (tmp_path / "plot.png").exists()
