"""`itd train`, which trains a DeepSDF model on meshes and scans."""

import os
import sys
from argparse import Namespace
from collections import Counter

import geometry_models as gm
from geometry_models.readers.load import is_mesh_file
from geometry_models.solid import Solid

from .common import Printout, flags, load_options
from .status import complain


def train(arguments: Namespace) -> Printout:
    """Print how well each shape was learnt. Each is named by its file's stem, if unique."""
    options = load_options(arguments)
    stems = [path.name.removesuffix(".gz").rsplit(".", 1)[0] for path in arguments.files]
    uses = Counter(stems)
    shapes = {
        stem if uses[stem] == 1 else str(path): gm.load(
            path, **({} if is_mesh_file(path) else options)
        )
        for stem, path in zip(stems, arguments.files, strict=True)
    }
    settings = flags(arguments, ("specs", "epochs", "code_length", "frame", "seed", "device"))
    model = gm.DeepSDF.train_on(shapes, arguments.output, progress=sys.stderr.isatty(), **settings)
    if os.environ.get("RANK", "0") != "0":  # Under torchrun, only the first process prints.
        return Printout(None, [])
    rows = [
        (
            name,
            f"IoU {m['iou']:.3f}, Chamfer {m['chamfer']:.3g}, volume {m['volume']:.4g} of "
            f"{m['true_volume']:.4g}, pieces {m['pieces']}, tunnels {m['tunnels']}, "
            f"cavities {m['cavities']}",
        )
        for name, m in model.metrics.items()
    ]
    rows += [
        ("warning", f"{name}: {note}")
        for name, shape in shapes.items()
        for note in Solid(shape).notes
    ]
    for note in (note for name in model.names for note in Solid(model.shape(name)).notes):
        rows.append(("warning", note))
        if arguments.json:  # The JSON holds only the metrics.
            complain(f"warning: {note}")
    return Printout(model.metrics, [*rows, ("wrote", str(arguments.output))])
