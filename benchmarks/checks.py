"""What the checks of the fit cost: this checkout against one without them, taking turns.

python -m benchmarks.checks OTHER_CHECKOUT
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.speed.scan import rate_for, samples

N_SAMPLES, REPEATS = 10**7, 9
CASES = [
    (1, 512, "0,1,2"),
    (1, 2048, "0,1,2"),
    (1, 512, "none"),
    (16, 512, "0,1,2"),
    (16, 64, "none"),
]

# It stays alive between runs, and needs nothing that either checkout lacks.
_WORKER = """
import json, sys, time, numpy, hpcmap
rows = numpy.load(sys.argv[1])
for line in sys.stdin:
    n_pairs, nside, spins = json.loads(line)
    turns = rows.reshape(6, -1, 1000)
    parts = (numpy.array(turns[:, k::n_pairs]).reshape(6, -1) for k in range(n_pairs))
    pairs = [hpcmap.Pair(f"p{k}", *p[:3], *p[4:], hwp=p[3]) for k, p in enumerate(parts)]
    started = time.process_time()
    hpcmap.make_maps(pairs, nside, spins=spins).gather()
    print(time.process_time() - started, flush=True)
"""


def _time(worker: subprocess.Popen[str], case: tuple[int, int, str]) -> float:
    assert worker.stdin
    assert worker.stdout
    print(json.dumps(case), file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main(other: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "samples.npy")
        np.save(path, samples(0, N_SAMPLES, rate_for(512)))
        workers = [
            subprocess.Popen(
                [sys.executable, "-c", _WORKER, path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                cwd=checkout,
                env={**os.environ, "OMP_NUM_THREADS": "1"},
            )
            for checkout in (other, Path(__file__).parent.parent)
        ]
        for case in CASES:
            times = np.array([[_time(w, case) for w in workers] for _ in range(1 + REPEATS)])[1:]
            before, ratio = np.median(times[:, 0]), np.median(times[:, 1] / times[:, 0])
            print(
                "{} pair(s), Nside {}, spins {}:".format(*case),
                f"{ratio:.3f} times {before:.2f} s",
                flush=True,
            )
        for worker in workers:
            worker.communicate()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
