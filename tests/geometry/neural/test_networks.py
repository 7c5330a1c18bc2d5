"""Folded decoders against the plain networks that their specs describe."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from geometry_models.neural.networks import build_decoder, decoding


def as_deepsdf_writes_it(weights, net, codes, points):
    x = inputs = torch.cat([codes, points], 1)
    for k in range(4):
        if k in net["latent_in"]:
            x = torch.cat([x, inputs], 1)
        elif k and net["xyz_in_all"]:
            x = torch.cat([x, points], 1)
        if (weight := weights.get(f"lin{k}.weight")) is None:
            weight = weights[f"lin{k}.weight_g"] * functional.normalize(weights[f"lin{k}.weight_v"])
        x = x @ weight.T + weights[f"lin{k}.bias"]
        if k < 3 and f"bn{k}.bias" in weights:
            x = functional.layer_norm(x, x.shape[1:]) * weights[f"bn{k}.weight"]
            x = x + weights[f"bn{k}.bias"]
        x = x.relu() if k < 3 else x
    return x[:, 0].tanh()


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.sets(st.integers(1, 3)), st.booleans(), st.booleans(), st.integers(1, 5))
def test_folding_changes_neither_values_nor_gradients(latent_in, xyz_in_all, weight_norm, length):
    net = {"dims": [200, 16, 16], "norm_layers": [0, 2], "latent_in": sorted(latent_in)}
    net |= {"xyz_in_all": xyz_in_all, "weight_norm": weight_norm}
    decoder = build_decoder({"NetworkSpecs": net, "CodeLength": length}, "cpu").double().eval()
    torch.manual_seed(0)
    with torch.no_grad():
        for weight in decoder.parameters():
            weight += 0.1 * torch.randn_like(weight)
    codes = torch.randn(3, length, dtype=torch.float64, requires_grad=True)
    points, owners = torch.randn(1500, 3, dtype=torch.float64), torch.randint(3, (1500,))
    plain = as_deepsdf_writes_it(dict(decoder.named_parameters()), net, codes[owners], points)
    inputs = [codes, *decoder.parameters()]
    expected = torch.autograd.grad(plain.sum(), inputs)
    for folded in (decoding(decoder, codes)(points, owners), decoder(codes[owners], points)):
        assert folded.tolist() == pytest.approx(plain.tolist())
        assert all(map(torch.allclose, torch.autograd.grad(folded.sum(), inputs), expected))
