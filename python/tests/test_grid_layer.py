"""GridAttention, against its definition."""

import copy
import io
import math

import fastrope
import pytest

torch = pytest.importorskip("torch")
from fastrope.layers import GridAttention  # noqa: E402


def make(axes=2, **options):
    torch.manual_seed(0)
    return GridAttention(12, 2, axes, **options)


def definition(layer, x, spacing):
    extents = x.shape[-1 - layer.axes : -1]
    places = torch.ones(extents).nonzero() * torch.tensor(spacing)
    offsets = places[:, None] - places
    distances = offsets.norm(dim=-1, keepdim=True)
    bias = layer.bias_network(torch.cat([offsets, distances], -1))
    bias = bias - layer.log_slopes.exp() * distances
    q, k, v = (
        part(x.flatten(-1 - layer.axes, -2)).unflatten(-1, (2, -1)).transpose(-3, -2)
        for part in (layer.query, layer.key, layer.value)
    )
    cosines = torch.cosine_similarity(q[..., :, None, :], k[..., None, :, :], dim=-1)
    weights = (layer.logit_bound * cosines + bias.permute(2, 0, 1)).softmax(-1)
    return layer.output((weights @ v.tanh()).transpose(-3, -2).flatten(-2)).reshape(x.shape)


def with_gradients(layer, y):
    return [y, *torch.autograd.grad(y.square().sum(), list(layer.parameters()))]


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize(
    ("extents", "spacing"), [((9,), None), ((4, 6), None), ((2, 3, 4), (0.1, 0.3, 0.2))]
)
def test_exact_layer_is_the_definition(batch, extents, spacing):
    layer, x = make(len(extents), tolerance=0, logit_bound=3), torch.randn(*batch, *extents, 12)
    expected = definition(layer, x, spacing or [1 / extent for extent in extents])
    found = with_gradients(layer, layer(x, spacing=spacing))
    torch.testing.assert_close(found, with_gradients(layer, expected), atol=1e-4, rtol=1e-4)


def smooth_field(side):
    centres = (torch.arange(side) + 0.5) / side
    phases = centres[:, None, None] * torch.arange(12) + centres[:, None] * torch.arange(6, -6, -1)
    return phases.cos()


@torch.no_grad()
def test_a_finer_grid_gives_the_same_field():
    layer = make()
    coarse = layer(smooth_field(16))
    assert (layer(smooth_field(48))[1::3, 1::3] - coarse).norm() < 0.05 * coarse.norm()
    in_cells = layer(smooth_field(48), spacing=(1 / 16, 1 / 16))[1::3, 1::3]
    assert (in_cells - coarse).norm() > 0.3 * coarse.norm()


def test_trains_through_fft():
    layer, x = make(logit_bound=1, value_size=2), smooth_field(112)
    with fastrope.record_reports() as calls:
        found = with_gradients(layer, layer(x))
    assert [report.method for call in calls for report in call.reports] == ["fft"] * 4
    layer.tolerance = 0
    for approximate, exact in zip(found, with_gradients(layer, layer(x)), strict=True):
        assert (approximate - exact).norm() < 0.02 * exact.norm()


def test_compiles_as_a_whole_graph_on_each_grid():
    layer = make()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for x in (torch.randn(2, 4, 6, 12), torch.randn(2, 6, 4, 12)):
        found, expected = (with_gradients(layer, run(x)) for run in (compiled, layer))
        torch.testing.assert_close(found, expected)


def test_exports_copies_and_saves():
    layer, x, file = make(), torch.randn(4, 6, 12), io.BytesIO()
    torch.save(layer, file)
    file.seek(0)
    exported = torch.export.export(layer, (-x,)).module()
    for other in (exported, copy.deepcopy(layer), torch.load(file, weights_only=False)):
        assert torch.equal(other(x), layer(x))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_types(dtype):
    layer, x = make(), torch.randn(4, 6, 12)
    expected = layer(x).to(dtype)
    found = with_gradients(layer, layer.to(dtype)(x.to(dtype)))
    torch.testing.assert_close(found[0], expected, atol=0.03, rtol=0)
    assert all(gradient.isfinite().all() and gradient.any() for gradient in found)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: make(4), ValueError, "axes is 4"),
        (lambda: make("2"), TypeError, "axes is '2'"),
        (lambda: make(bias_width=0), ValueError, "bias_width is 0"),
        (lambda: make()([[0.0] * 12]), TypeError, "x is of type list"),
        (lambda: make()(torch.zeros(5, 12)), ValueError, r"x has the shape \(5, 12\)"),
        (lambda: make()(torch.zeros(5, 5, 11)), ValueError, r"x has the shape \(5, 5, 11\)"),
        (lambda: make()(torch.zeros(5, 0, 12)), ValueError, r"extents\[1\] is 0"),
        (lambda: make().bias_table((2, 2), spacing=0.5), TypeError, "spacing is 0.5"),
        (lambda: make().bias_table((2, 2), spacing=[1]), ValueError, "each of the 2 axes"),
        (lambda: make().bias_table((2, 2), spacing=[1, math.inf]), ValueError, r"\[1\] is inf"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
