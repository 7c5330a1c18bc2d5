"""A program of its own, since OpenCASCADE may crash on a damaged file, and prints as it goes.

Its arguments are a STEP file, a GLB file to write, and the linear and the angular deflection.
"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.modules["trimesh"] = None  # type: ignore[assignment]  # optional, and slow to import
    import cascadio

    print("started", flush=True)  # After this, a failure is the file's.
    source, target, linear, angular = sys.argv[1:]
    Path(target).write_bytes(
        cascadio.load(
            Path(source).read_bytes(),
            tol_linear=float(linear),
            tol_angular=float(angular),
            use_parallel=False,
            include_brep=True,
        )
    )
