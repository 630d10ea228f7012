"""Write the table of CMB spectra that the simulator ships, with CAMB (pip install camb).

python scripts/make_spectra_table.py hpcmap/simulate/fiducial_spectra.txt
"""

import sys
from pathlib import Path

import camb
import numpy as np

LMAX = 6000
# The best-fit flat cosmology of Planck 2018, with tensor modes added.
COSMOLOGY = {
    "H0": 67.36,
    "ombh2": 0.02237,
    "omch2": 0.12,
    "tau": 0.0544,
    "mnu": 0.06,
    "As": 2.1e-9,
    "ns": 0.9649,
    "r": 0.1,
}


def write_table(path: Path) -> None:
    parameters = camb.set_params(
        **COSMOLOGY, lmax=LMAX + 1000, lens_potential_accuracy=4, WantTensors=True
    )
    parameters.max_l_tensor, parameters.max_eta_k_tensor = 1500, 3000
    spectra = camb.get_results(parameters).get_total_cls(LMAX, CMB_unit="muK")
    settings = ", ".join(f"{name} = {value}" for name, value in COSMOLOGY.items())
    header = (
        "Lensed scalar plus tensor spectra, as l (l + 1) C_l / 2 pi in uK^2.\n"
        f"Made by scripts/make_spectra_table.py with CAMB {camb.__version__}:\n{settings}\n"
        "L TT EE BB TE"
    )
    rows = np.column_stack([np.arange(LMAX + 1), spectra])[2:]
    np.savetxt(path, rows, fmt=["%d"] + ["%.5g"] * 4, header=header)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    write_table(Path(sys.argv[1]))
