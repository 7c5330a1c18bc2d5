"""The decoders, built from DeepSDF's specs. Each maps codes [N, L] and points [N, 3] to [N].

A solve evaluates a few codes at very many points. So a `Decoder` first folds all that does not
depend on the point into plain matrices: the weight normalisation, and each code's share of a layer.
The points then pass through those in chunks that stay in the processor's cache.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..support.errors import GeometryError
from ..support.indexing import numbers, take
from ..support.tensors import at_once

#: The NetworkArch of DeepSDF's own network, `StockDecoder`.
STOCK = "deep_sdf_decoder"
#: The NetworkArch of this package's default network, `SmoothDecoder`.
SMOOTH = "itd_smooth_decoder"
#: The NetworkArch of a user's own module, whose code the folder does not hold.
OWN = "itd_own_decoder"
#: The number of activations of one layer that a CPU computes at once. They fit in its second cache.
_CPU_ACTIVATIONS = 1 << 17
#: The same on a GPU, which pays for each launch of a kernel.
_GPU_ACTIVATIONS = 1 << 25
#: The number of points whose activations autograd keeps at once on a CPU.
_TRACKED_POINTS = 1 << 12
#: The width that is assumed for a user's own decoder. It allows for more overhead in each call.
_ASSUMED_WIDTH = 32

#: Maps points [N, 3], and the row of the codes [N] that each belongs to, to values [N].
Decoding = Callable[[Tensor, Tensor], Tensor]


class Layer(NamedTuple):
    """The affine map x @ matrix + points @ of_points + shifts[code], for B codes."""

    matrix: Tensor  # [inputs, outputs]
    #: [B, outputs], the bias plus each code's share; or [outputs], if the layer sees no code.
    shifts: Tensor
    #: [3, outputs], if the layer takes the points beside its input.
    of_points: Tensor | None = None

    def __call__(self, x: Tensor, points: Tensor, owners: Tensor | None) -> Tensor:
        """[N, outputs]. Without `owners` [N], point i has code i."""
        if owners is None or self.shifts.ndim == 1:
            y = torch.addmm(self.shifts, x, self.matrix)
        else:
            y = self.shifts.index_select(0, owners).addmm_(x, self.matrix)
        return y if self.of_points is None else y.addmm_(points, self.of_points)


class Decoder(nn.Module, ABC):
    """A network whose layers can be folded for some codes."""

    @abstractmethod
    def folded(self, codes: Tensor) -> list[Layer]:
        """The layers for codes [B, L], on the codes' device."""

    @abstractmethod
    def _through(self, layers: list[Layer], points: Tensor, owners: Tensor | None) -> Tensor:
        """[N]: the output of the folded layers at points [N, 3]."""

    def forward(
        self, codes: Tensor | list[Layer], points: Tensor, owners: Tensor | None = None
    ) -> Tensor:
        """[N]: the output at points [N, 3].

        codes: [N, L]. Or, with `owners` [N] that give each point's code, [B, L] or their layers.
        """
        layers = self.folded(codes) if isinstance(codes, Tensor) else codes
        if owners is None:
            return self._through(layers, points, None)
        width = max(layer.matrix.shape[1] for layer in layers)
        return _in_chunks(partial(self._through, layers), width, points, owners)


def _in_chunks(decode: Decoding, width: int, points: Tensor, owners: Tensor) -> Tensor:
    activations = _CPU_ACTIVATIONS if points.device.type == "cpu" else _GPU_ACTIVATIONS
    size = max(256, min(activations // width, 1 << 18))
    return torch.cat(list(map(decode, points.split(size), owners.split(size))))


def decoding(decoder: nn.Module, codes: Tensor) -> Decoding:
    """Any decoder with codes [B, L] bound. It runs on their device, wherever the weights are."""
    if isinstance(decoder, Decoder):
        return partial(decoder, decoder.folded(codes))
    state = itertools.chain(decoder.named_parameters(), decoder.named_buffers())
    moved = {name: x.to(codes.device) for name, x in state if x.device != codes.device}

    def decode(points: Tensor, owners: Tensor) -> Tensor:
        inputs = take(codes, owners), points
        values = torch.func.functional_call(decoder, moved, inputs) if moved else decoder(*inputs)
        return values.reshape(len(points))

    return partial(_in_chunks, decode, _ASSUMED_WIDTH)


def code_derivatives(decoder: nn.Module, codes: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The values [N] for a code [N, L] at each point [N, 3], and their derivatives [N, L] by it."""
    size, found = at_once(_TRACKED_POINTS, points), []
    for own, part in zip(codes.split(size), points.split(size), strict=True):
        with torch.enable_grad():
            own = own.detach().requires_grad_()
            values = decoding(decoder, own)(part, numbers(len(part), part))
            (slopes,) = torch.autograd.grad(values.sum(), own, materialize_grads=True)
        found.append((values.detach(), slopes))
    values, slopes = map(torch.cat, zip(*found, strict=True))
    return values, slopes


class NormalisedLinear(nn.Module):
    """A linear layer with the weight g v / |v|, under the names that DeepSDF's files use."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        plain = nn.Linear(inputs, outputs)
        self.bias = plain.bias
        v = plain.weight.detach()
        self.weight_g = nn.Parameter(v[:, :1] if v.is_meta else v.norm(dim=1, keepdim=True))
        self.weight_v = plain.weight

    @property
    def weight(self) -> Tensor:
        return self.weight_v * (self.weight_g / self.weight_v.norm(dim=1, keepdim=True))


class StockDecoder(Decoder):
    """The network of Park et al. (2019). The DeepSDFStruct fork drops its last tanh."""

    def __init__(self, specs: dict[str, Any]) -> None:
        super().__init__()
        net, inputs = specs["NetworkSpecs"], specs["CodeLength"] + 3
        self.latent_in, self.xyz_in_all = net.get("latent_in") or (), bool(net.get("xyz_in_all"))
        self.dropout, self.dropout_prob = net.get("dropout") or (), net.get("dropout_prob", 0.0)
        self.latent_dropout = bool(net.get("latent_dropout"))
        self.tanhs = bool(net.get("use_tanh")) + (
            "geom_dimension" not in net and "geom_dimension" not in specs
        )
        widths = [inputs, *net["dims"], 1]
        self.depth = len(widths) - 1
        for layer in range(self.depth):
            outputs = widths[layer + 1]
            if layer + 1 in self.latent_in:
                outputs -= inputs
            elif self.xyz_in_all and layer < self.depth - 1:
                outputs -= 3
            is_normed = layer in (net.get("norm_layers") or ())
            kind = NormalisedLinear if is_normed and net.get("weight_norm") else nn.Linear
            self.add_module(f"lin{layer}", kind(widths[layer], outputs))
            if is_normed and not net.get("weight_norm"):
                self.add_module(f"bn{layer}", nn.LayerNorm(outputs))

    def folded(self, codes: Tensor) -> list[Layer]:
        layers, length = [], codes.shape[1]
        for number in range(self.depth):
            linear = getattr(self, f"lin{number}")
            matrix, bias = linear.weight.to(codes.device).T, linear.bias.to(codes.device)
            # DeepSDF joins the inputs in the order: activations, code, point.
            if number == 0:
                # The rate 0.2 is DeepSDF's.
                seen = functional.dropout(codes, 0.2, self.latent_dropout and self.training)
                layers.append(Layer(matrix[length:], torch.addmm(bias, seen, matrix[:length])))
            elif number in self.latent_in:
                of_x, of_code, of_points = matrix.tensor_split([-length - 3, -3])
                layers.append(Layer(of_x, torch.addmm(bias, codes, of_code), of_points))
            elif self.xyz_in_all:
                layers.append(Layer(matrix[:-3], bias, matrix[-3:]))
            else:
                layers.append(Layer(matrix, bias))
        return layers

    def _through(self, layers: list[Layer], points: Tensor, owners: Tensor | None) -> Tensor:
        x = points
        for number, layer in enumerate(layers[:-1]):
            x = layer(x, points, owners)
            if (norm := self._modules.get(f"bn{number}")) is not None:
                scale, shift = (part.to(x) for part in norm.parameters())
                x = functional.layer_norm(x, x.shape[1:], scale, shift)
            x = x.relu_()
            if self.training and number in self.dropout:
                x = functional.dropout(x, self.dropout_prob)
        x = layers[-1](x, points, owners)
        for _ in range(self.tanhs):
            x = x.tanh()
        return x[:, 0]


class SmoothDecoder(Decoder):
    """A small network without kinks, which starts as a sphere's distance (Atzmon and Lipman, 2020).

    A few sines of the coordinates, weighted zero at first, let it learn edges quickly.
    """

    def __init__(self, specs: dict[str, Any]) -> None:
        super().__init__()
        net = specs["NetworkSpecs"]
        self.octaves, self.sharpness = net["octaves"], net["sharpness"]
        widths = [3 + 6 * self.octaves + specs["CodeLength"], *net["dims"]]
        self.hidden = nn.ModuleList(nn.Linear(a, b) for a, b in itertools.pairwise(widths))
        self.last = nn.Linear(widths[-1], 1)
        if self.last.weight.is_meta:  # drawing numbers there would take seconds of imports
            return
        for layer, width in zip(self.hidden, widths[1:], strict=True):
            assert isinstance(layer, nn.Linear)
            nn.init.normal_(layer.weight, 0, math.sqrt(2 / width))
            nn.init.zeros_(layer.bias)
        nn.init.zeros_(self.get_parameter("hidden.0.weight")[:, 3 : 3 + 6 * self.octaves])
        # Geometric initialisation (Atzmon and Lipman, 2020): the first shape is about a sphere.
        nn.init.normal_(self.last.weight, math.sqrt(math.pi / widths[-1]), 1e-4)
        nn.init.constant_(self.last.bias, -0.5)

    def _waves(self, like: Tensor) -> Tensor:
        return 2.0 ** torch.arange(1, self.octaves + 1, dtype=like.dtype, device=like.device)

    def folded(self, codes: Tensor) -> list[Layer]:
        linears: list[Any] = [*self.hidden, self.last]
        (first, bias), *hidden, (last, offset) = (
            (x.weight.to(codes.device).T, x.bias.to(codes.device)) for x in linears
        )
        # Activations are kept `sharpness` times larger, where SiLU is a slightly rounded ReLU.
        sharpness, features = self.sharpness, 3 + 6 * self.octaves
        damping = functional.pad((self._waves(codes) / 2).rsqrt().repeat(6) / 2, (3, 0), value=1)
        shifts = torch.addmm(bias, codes, first[features:], beta=sharpness, alpha=sharpness)
        return [
            Layer(first[:features] * (sharpness * damping)[:, None], shifts),
            *(Layer(matrix, sharpness * shift) for matrix, shift in hidden),
            Layer(last / sharpness, offset),
        ]

    def _through(self, layers: list[Layer], points: Tensor, owners: Tensor | None) -> Tensor:
        angles = (points[:, :, None] * self._waves(points)).flatten(1)
        x = torch.cat([points, angles.sin(), angles.cos()], 1)
        for layer in layers[:-1]:
            x = layer(x, points, owners)
            x = functional.silu(x, inplace=not x.requires_grad)
        return layers[-1](x, points, owners)[:, 0]


def is_share(value: Any) -> bool:
    """Whether the value is a number from 0 to 1."""
    return isinstance(value, int | float) and 0 <= value <= 1


def _are_counts(value: Any, least: int = 0) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(n, int) and n >= least for n in value)


def _is_switch(value: Any) -> bool:
    return value in (None, True, False)


#: For each key of NetworkSpecs: what its value must be, in words and as a test.
_RULES: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "dims": ("a list of widths, such as [128, 128]", lambda x: _are_counts(x, 1) and len(x) > 0),
    **dict.fromkeys(
        ("dropout", "norm_layers", "latent_in"),
        ("a list of layers, such as [0, 1]", lambda x: not x or _are_counts(x)),
    ),
    **dict.fromkeys(
        ("xyz_in_all", "use_tanh", "latent_dropout", "weight_norm"), ("true or false", _is_switch)
    ),
    "dropout_prob": ("a number from 0 to 1", is_share),
    "octaves": ("a whole number up to 16", lambda x: isinstance(x, int) and 0 <= x <= 16),
    "sharpness": ("a positive number", lambda x: isinstance(x, int | float) and 0 < x < math.inf),
}


def _check_network(net: Any) -> None:
    if not isinstance(net, Mapping):
        raise GeometryError("specs.json: NetworkSpecs must be a JSON object.")
    for key, (expected, holds) in _RULES.items():
        if key in net and not holds(net[key]):
            raise GeometryError(f"specs.json: {key} must be {expected}, not {net[key]!r:.40}.")
    if 0 in (net.get("latent_in") or ()):
        raise GeometryError(
            "specs.json: latent_in must not list layer 0, which has the code anyway."
        )


def dtype_of(decoder: nn.Module) -> torch.dtype:
    """The precision in which a decoder computes, and takes its codes and points."""
    return next((x.dtype for x in decoder.parameters() if x.is_floating_point()), torch.float32)


def check_own_decoder(decoder: Any, length: int) -> None:
    """Raise `GeometryError` unless a user's module maps codes [N, length] and points to values."""
    if not isinstance(decoder, nn.Module):
        raise GeometryError(f"decoder must be a torch.nn.Module, not {decoder!r:.60}.")
    if (weight := next(decoder.parameters(), None)) is None:
        raise GeometryError("The decoder has no parameters to train or to load.")
    # Five points can be mistaken neither for the three axes nor for the usual lengths of a code.
    inputs = (torch.zeros(5, n, dtype=dtype_of(decoder), device=weight.device) for n in (length, 3))
    try:
        with torch.no_grad():
            values = decoder.eval()(*inputs)
    except (RuntimeError, TypeError, IndexError) as error:
        raise GeometryError(
            f"decoder(codes, points) fails on codes [N, {length}] and points [N, 3] ({error}). If "
            "its codes have another length, train it with that as code_length."
        ) from error
    if not isinstance(values, Tensor) or values.shape not in ((5,), (5, 1)):
        found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise GeometryError(
            f"decoder(codes, points) must give [N] or [N, 1] values; for N = 5 it gave {found}."
        )


def build_decoder(specs: dict[str, Any], device: str, seed: int = 0) -> nn.Module:
    """A new network for the specs, which are checked. On the device "meta" it takes no memory."""
    kinds = {STOCK: StockDecoder, SMOOTH: SmoothDecoder}
    try:
        arch, net = specs.get("NetworkArch", STOCK), specs["NetworkSpecs"]
        if arch == OWN:
            raise GeometryError(
                f"This model's decoder is a module of its author's, {net.get('class')!r:.60}. In "
                "Python, pass one of that kind: DeepSDF.load(folder, decoder=module)."
            )
        if arch not in kinds:
            raise GeometryError(
                f"specs.json names the network {arch!r}; known are {' and '.join(kinds)}."
            )
        _check_network(net)
        if net.get("geom_dimension", specs.get("geom_dimension", 3)) != 3:
            raise GeometryError("specs.json describes a model that is not 3D.")
        with torch.random.fork_rng(devices=[]), torch.device(device):
            torch.default_generator.manual_seed(seed)
            return kinds[arch](specs)
    except KeyError as error:
        raise GeometryError(f"specs.json lacks the key {error}.") from error
    except (TypeError, RuntimeError, AttributeError) as error:
        raise GeometryError(f"specs.json describes no valid network ({error}).") from error
