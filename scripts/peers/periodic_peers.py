"""FANS, an FFT-based solver for periodic samples with one trilinear brick a voxel.

It is a program from conda-forge: `micromamba create -p DIR -c conda-forge fans`. Put DIR/bin on the
PATH, or name the program in the variable FANS.
"""

import json
import os
import resource
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

#: From FANS's order of Mandel's components, xx, yy, zz, xy, xz, yz, to Voigt's order.
_VOIGT = [0, 1, 2, 5, 4, 3]


def fans_program():
    """Its path, or None if it is not installed."""
    return shutil.which(os.environ.get("FANS", "FANS"))


def fans(phases, young, poisson, tol):
    """The Voigt matrix of an array whose values number the isotropic phases from 0; the CPU seconds
    that FANS took; and its peak memory in GB. `tol` is that of the residual's relative L2 norm."""
    import h5py

    young, poisson = np.array(young), np.array(poisson)
    moduli = {"bulk_modulus": young / (3 - 6 * poisson), "shear_modulus": young / (2 + 2 * poisson)}
    settings = {
        "microstructure": {"filepath": "in.h5", "datasetname": "/ms", "L": list(phases.shape)},
        "problem_type": "mechanical",
        "strain_type": "small",
        "materials": [
            {
                "phases": list(range(len(young))),
                "matmodel": "LinearElasticIsotropic",
                "material_properties": {name: x.tolist() for name, x in moduli.items()},
            }
        ],
        "FE_type": "HEX8",
        "method": "cg",
        "error_parameters": {"measure": "L2", "type": "relative", "tolerance": tol},
        "n_it": 200,
        "macroscale_loading": [[strain] for strain in np.eye(6).tolist()],
        "results": ["stress_average"],
    }
    stresses = {}

    def collect(name, item):
        if name.endswith("stress_average"):
            stresses[name] = np.array(item).ravel()

    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(Path(folder, "in.h5"), "w") as file:
            file["ms"] = phases.T.astype(np.uint16)  # FANS reads the axes as z, y, x.
        Path(folder, "in.json").write_text(json.dumps(settings))
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [fans_program(), "in.json", "out.h5"]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        with h5py.File(Path(folder, "out.h5")) as file:
            file.visititems(collect)
    mandel, scale = np.stack([stresses[k] for k in sorted(stresses)], 1), np.repeat([1, 2**-0.5], 3)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return (
        (mandel * np.outer(scale, scale))[_VOIGT][:, _VOIGT],
        seconds,
        after.ru_maxrss * 1024 / 1e9,
    )
