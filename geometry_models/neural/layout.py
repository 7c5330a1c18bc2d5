"""Reading and writing a model's folder, as DeepSDF lays it out. docs/formats.md lists the files."""

import json
import pickle
import re
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..support.errors import GeometryError, GeometryWarning
from ..support.files import atomic_path, decode_text, write_text
from .networks import Decoder, build_decoder, check_own_decoder, dtype_of

#: The version of `SHAPES` that is written, and the newest that is read.
VERSION = 1
#: The file of the network's and the training's settings.
SPECS = "specs.json"
#: The file of each shape's name, frame and metrics. DeepSDF's own folders lack it.
SHAPES = "shapes.json"
#: The checkpoint of the decoder's weights.
WEIGHTS = "ModelParameters/latest.pth"
#: The checkpoint of the training shapes' codes.
CODES = "LatentCodes/latest.pth"
#: The checkpoint of the optimiser, with a copy of weights and codes to resume from.
STATE = "OptimizerParameters/latest.pth"


def is_experiment(path: Path) -> bool:
    """Whether the path is a model's folder, which DeepSDF calls an experiment."""
    return (path / SPECS).is_file()


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(decode_text(path.read_bytes()))
    except FileNotFoundError:
        raise GeometryError(f"{path}: no such file. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise GeometryError(
            f"{path}: it is not valid JSON in UTF-8 or UTF-16 ({error})."
        ) from error
    if not isinstance(content, dict):
        raise GeometryError(f"{path}: it must hold a JSON object.")
    return content


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=1) + "\n")


def read_shapes(folder: Path) -> dict[str, Any] | None:
    """The content of `SHAPES`, or None if the folder has no such file."""
    if not (folder / SHAPES).is_file():
        return None
    content = read_json(folder / SHAPES)
    version = content.get("version")
    if not isinstance(version, int) or version > VERSION:
        raise GeometryError(
            f"{folder / SHAPES}: its version is {version}, and this itd-torch reads up to "
            f"{VERSION}. Upgrade itd-torch."
        )
    return content


def read_checkpoint(path: Path, key: str) -> dict[str, Any]:
    """A checkpoint with the entry `key`. Only tensors and plain containers are unpickled."""
    if not path.is_file():
        raise GeometryError(
            f"{path}: no such file. The folder needs {SPECS}, {WEIGHTS} and {CODES}."
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises half a dozen kinds on a damaged file.
        if isinstance(error, pickle.UnpicklingError) and (
            named := re.search(r"GLOBAL ([\w.]+)", str(error))
        ):
            raise GeometryError(
                f"{path}: it holds a pickled Python object ({named[1]}), which could run code. "
                "Save tensors only."
            ) from None
        raise GeometryError(
            f"{path}: the checkpoint is truncated or damaged. Copy it again."
        ) from error
    if not isinstance(content, dict) or key not in content:
        raise GeometryError(f"{path}: it has no entry {key!r}, so it is not DeepSDF's checkpoint.")
    return content


def _stock_names(weights: dict[str, Tensor], expected: Container[str]) -> dict[str, Tensor]:
    """The weights as `NormalisedLinear` names them, from either of torch's forms or from none."""
    renamed = {}
    for name, tensor in weights.items():
        name = name.replace("parametrizations.weight.original0", "weight_g")
        name = name.replace("parametrizations.weight.original1", "weight_v")
        if f"{name}_v" not in expected:
            renamed[name] = tensor.float()
        else:
            renamed.setdefault(f"{name}_v", tensor.float())
            renamed.setdefault(f"{name}_g", tensor.float().norm(dim=1, keepdim=True))
    return renamed


def load_weights(decoder: nn.Module, weights: Any, path: Path) -> None:
    """Put a checkpoint's `model_state_dict` into a decoder, which may be on the device "meta"."""
    if not isinstance(weights, dict) or not all(isinstance(x, Tensor) for x in weights.values()):
        raise GeometryError(f"{path}: model_state_dict must hold tensors only.")
    weights = {str(name).removeprefix("module."): x for name, x in weights.items()}
    for name, tensor in weights.items():
        if not tensor.isfinite().all():
            raise GeometryError(f"{path}: {name} holds NaN or infinity; the training diverged.")
    expected = {name: list(tensor.shape) for name, tensor in decoder.state_dict().items()}
    is_built = isinstance(decoder, Decoder)
    weights = _stock_names(weights, expected) if is_built else weights
    for name in sorted({*expected, *weights}):
        stored = list(weights[name].shape) if name in weights else None
        if stored != expected.get(name):
            raise GeometryError(
                f"{path} does not fit {SPECS if is_built else 'the decoder'}: {name} is "
                f"{stored or 'absent'} in the checkpoint, and {expected.get(name) or 'absent'} "
                f"{'by the specs' if is_built else 'in the decoder'}."
            )
    decoder.load_state_dict(weights, assign=next(decoder.parameters()).is_meta)


def read_model(folder: Path, decoder: nn.Module | None) -> tuple[dict[str, Any], nn.Module, Tensor]:
    """The specs, the decoder and the codes [shapes, L] of a folder, checked against each other.

    The weights go into `decoder`, or else into the network that the specs describe.
    """
    if not is_experiment(folder):
        raise GeometryError(
            f"{folder}: no {SPECS} is there, so it is no DeepSDF folder. Check the path."
        )
    specs = read_json(folder / SPECS)
    model = read_checkpoint(folder / WEIGHTS, "model_state_dict")
    latent = read_checkpoint(folder / CODES, "latent_codes")
    if any(model.get(key) != latent.get(key) for key in ("epoch", "rounds")):
        if (folder / SHAPES).is_file():  # killed between two files; the state holds both
            model = latent = read_checkpoint(folder / STATE, "latent_codes")
        else:
            warnings.warn(
                f"{folder}: weights and codes are of different epochs.",
                GeometryWarning,
                stacklevel=3,
            )
    is_given = decoder is not None
    if decoder is None:
        decoder = build_decoder(specs, "meta")  # takes no memory, whatever the specs claim
        load_weights(decoder, model["model_state_dict"], folder / WEIGHTS)
    codes = latent["latent_codes"]
    codes = codes.get("weight") if isinstance(codes, dict) else codes
    if (
        not isinstance(codes, Tensor)
        or codes.ndim < 2
        or not len(codes)
        or not codes.isfinite().all()
    ):
        raise GeometryError(
            f"{folder / CODES}: latent_codes must be a finite tensor with a row a shape."
        )
    if codes[0].numel() != specs.get("CodeLength"):
        raise GeometryError(
            f"{folder / CODES} does not fit {SPECS}: its codes have {codes[0].numel()} entries, "
            f"and CodeLength is {specs.get('CodeLength')}."
        )
    if is_given:
        check_own_decoder(decoder, specs["CodeLength"])
        load_weights(decoder, model["model_state_dict"], folder / WEIGHTS)
    return specs, decoder, codes.detach().flatten(1).to(dtype_of(decoder))


def write_checkpoint(
    folder: Path, stamp: dict[str, int], decoder: nn.Module, codes: Tensor, progress: dict[str, Any]
) -> None:
    """Write `STATE`, `CODES` and `WEIGHTS`.

    stamp: the "epoch", and the "rounds" of mending since. Files of one checkpoint agree in it.
    progress: what else a resumed training needs.
    """
    # DeepSDF loads its weights into a DataParallel, which wants the prefix.
    model = {
        "model_state_dict": {f"module.{name}": x.cpu() for name, x in decoder.state_dict().items()}
    }
    latent = {"latent_codes": {"weight": codes.detach().cpu()}}
    # The first file alone can resume training, so a kill between the three loses nothing.
    for name, content in (
        (STATE, {**progress, **model, **latent}),
        (CODES, latent),
        (WEIGHTS, model),
    ):
        (folder / name).parent.mkdir(exist_ok=True)
        with atomic_path(folder / name) as scratch:
            torch.save({**stamp, **content}, scratch)
