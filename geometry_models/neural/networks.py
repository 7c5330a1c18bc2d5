"""The decoders, built from DeepSDF's specs. Both map codes [N, L] and points [N, 3] to [N]."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..support.errors import GeometryError

#: The NetworkArch of DeepSDF's own network, `StockDecoder`.
STOCK = "deep_sdf_decoder"
#: The NetworkArch of this package's default network, `SmoothDecoder`.
SMOOTH = "itd_smooth_decoder"


class NormalisedLinear(nn.Module):
    """A linear layer with the weight g v / |v|, under the names that DeepSDF's files use."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        plain = nn.Linear(inputs, outputs)
        self.bias = plain.bias
        self.weight_g = nn.Parameter(plain.weight.detach().norm(dim=1, keepdim=True))
        self.weight_v = plain.weight

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight_v * (self.weight_g / self.weight_v.norm(dim=1, keepdim=True))
        return functional.linear(x, weight, self.bias)


class StockDecoder(nn.Module):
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

    def forward(self, codes: Tensor, points: Tensor) -> Tensor:
        inputs = torch.cat([codes, points], 1)
        # The rate 0.2 is DeepSDF's.
        x = (
            torch.cat([functional.dropout(codes, 0.2), points], 1)
            if self.latent_dropout and self.training
            else inputs
        )
        for layer in range(self.depth):
            if layer in self.latent_in:
                x = torch.cat([x, inputs], 1)
            elif layer and self.xyz_in_all:
                x = torch.cat([x, points], 1)
            x = getattr(self, f"lin{layer}")(x)
            if layer < self.depth - 1:
                x = getattr(self, f"bn{layer}")(x) if hasattr(self, f"bn{layer}") else x
                x = functional.dropout(
                    x.relu(), self.dropout_prob, self.training and layer in self.dropout
                )
        for _ in range(self.tanhs):
            x = x.tanh()
        return x[:, 0]


class SmoothDecoder(nn.Module):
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
        for layer, width in zip(self.hidden, widths[1:], strict=True):
            assert isinstance(layer, nn.Linear)
            nn.init.normal_(layer.weight, 0, math.sqrt(2 / width))
            nn.init.zeros_(layer.bias)
        nn.init.zeros_(self.get_parameter("hidden.0.weight")[:, 3 : 3 + 6 * self.octaves])
        # Geometric initialisation (Atzmon and Lipman, 2020): the first shape is about a sphere.
        nn.init.normal_(self.last.weight, math.sqrt(math.pi / widths[-1]), 1e-4)
        nn.init.constant_(self.last.bias, -0.5)

    def forward(self, codes: Tensor, points: Tensor) -> Tensor:
        waves = 2.0 ** torch.arange(1, self.octaves + 1, dtype=points.dtype, device=points.device)
        angles = (points[:, :, None] * waves).flatten(1)
        damping = (waves / 2).rsqrt().repeat(3) / 2
        # Activations are kept `sharpness` times larger, where SiLU is a slightly rounded ReLU.
        x = (
            torch.cat([points, angles.sin() * damping, angles.cos() * damping, codes], 1)
            * self.sharpness
        )
        for layer in self.hidden:
            assert isinstance(layer, nn.Linear)
            x = functional.silu(functional.linear(x, layer.weight, layer.bias * self.sharpness))
        return x @ (self.last.weight[0] / self.sharpness) + self.last.bias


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


def build_decoder(specs: dict[str, Any], device: str, seed: int = 0) -> nn.Module:
    """A new network for the specs, which are checked. On the device "meta" it takes no memory."""
    kinds = {STOCK: StockDecoder, SMOOTH: SmoothDecoder}
    try:
        arch, net = specs.get("NetworkArch", STOCK), specs["NetworkSpecs"]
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
