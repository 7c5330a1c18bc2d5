"""Lists of shapes from a matrix of codes, and codes drawn at random."""

import pytest
import torch
from helpers import FIXTURES
from hypothesis import given, settings
from hypothesis import strategies as st

import geometry_models as gm
from geometry_models.neural.codes import draw_codes


@pytest.fixture(scope="module")
def model():
    return gm.DeepSDF.load(FIXTURES / "model-v1")


def test_a_matrix_of_codes_gives_a_list_with_gradients(model):
    codes, point = model.codes.clone().requires_grad_(), [[5.9, 0.2, 0.1]]
    shapes = model.shape(codes)
    assert [x(point).item() for x in shapes] == [model.shape(x)(point).item() for x in model.names]
    shapes[1](point).backward()
    alone = model.codes[1].clone().requires_grad_()
    model.shape(alone)(point).backward()
    assert torch.equal(codes.grad, torch.stack([0 * alone.grad, alone.grad]))
    assert [len(model.shape(codes[:count])) for count in (0, 1)] == [0, 1]
    with pytest.raises(gm.GeometryError, match=r"\[B, 2\]"):
        model.shape(torch.zeros(4, 3))


def test_sampled_shapes_lie_between_the_trained_balls(model):
    shapes = model.sample(6)
    codes = torch.stack([shape.code for shape in shapes])
    assert len(codes.unique(dim=0)) == 6
    assert torch.allclose(model.sample(40)[5].code, codes[5], atol=1e-6)
    assert not torch.equal(model.sample(1, seed=1)[0].code, codes[0])
    for shape in shapes:  # the balls have the radii 1 and 1.5
        inside, outside = shape([[5.8, 0, 0], [6.7, 0, 0]])
        assert inside < 0 < outside
    with pytest.raises(ValueError, match="count"):
        model.sample(0)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(4, 12), st.integers(1, 16), st.integers(0, 99))
def test_drawn_codes_stay_in_their_cluster(size, length, seed):
    cluster = torch.rand(size, length, generator=torch.Generator().manual_seed(seed))
    drawn = draw_codes(torch.cat([cluster, cluster + 100]), 50, seed)
    assert ((drawn.where(drawn < 50, drawn - 100) - 0.5).abs() < 0.7).all()
    assert 0 < (drawn[:, 0] > 50).sum() < 50
