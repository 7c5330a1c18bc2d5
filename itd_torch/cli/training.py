"""`itd train`."""

import os
import sys
from argparse import Namespace
from collections import Counter

import geometry_models as gm
from geometry_models.readers.load import is_mesh_file
from geometry_models.solid import Solid

from .common import given, load_options, show
from .status import DONE, complain


def train(arguments: Namespace) -> int:
    options = load_options(arguments)
    stems = [path.name.removesuffix(".gz").rsplit(".", 1)[0] for path in arguments.files]
    uses = Counter(stems)
    shapes = {
        stem if uses[stem] == 1 else str(path): gm.load(
            path, **({} if is_mesh_file(path) else options)
        )
        for stem, path in zip(stems, arguments.files, strict=True)
    }
    settings = given(arguments, ("specs", "epochs", "code_length", "frame", "seed", "device"))
    model = gm.DeepSDF.train_on(shapes, arguments.output, progress=sys.stderr.isatty(), **settings)
    if os.environ.get("RANK", "0") == "0":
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
        changes = [note for name in model.names for note in Solid(model.shape(name)).notes]
        rows += [("warning", note) for note in changes]
        for note in changes if arguments.json else ():
            complain(f"warning: {note}")
        show(arguments, model.metrics, [*rows, ("wrote", str(arguments.output))])
    return DONE
