"""Autograd through the table of a LagBias, and its layout on a grid against Swin's."""

import copy
import pickle

import fastrope
import pytest
import torch
from definition import tokens
from fastrope import LagBias, rope_attention

NONE = fastrope.Rotary.none()


def cells(count, **sizes):
    sizes = {"d": 4, "dv": 2, "heads": 2, "key_heads": 1, **sizes}
    return [torch.tensor(x) for x in tokens(0, m=count, n=count, **sizes)]


def random_table(rows, columns):
    torch.manual_seed(0)
    return torch.randn(rows, columns, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize(
    ("make", "rows", "options"),
    [
        (lambda table: LagBias(-7, table), 14, {}),
        (lambda table: LagBias(0, table), 6, {"causal": True, "soft_cap": 2.0}),
        (lambda table: LagBias.on_grid((2, 3), table), 15, {}),
        (lambda table: LagBias.on_grid((3, 1, 2), table), 15, {"method": "naive"}),
    ],
)
def test_gradcheck_of_the_table(make, rows, options, columns):
    q, k, v = cells(6)

    def attend(q, table):
        result = rope_attention(q, k, v, NONE, lag_bias=make(table), log_sum_exp=True, **options)
        return result.output, result.log_sum_exp

    assert torch.autograd.gradcheck(attend, [q, random_table(rows, columns)])


def test_fft_gives_the_gradient_of_the_exact_kernel():
    q, k, v = cells(24 * 20, batch=1)
    q, k = (torch.nn.functional.normalize(x, dim=-1) for x in (q, k))
    table = random_table(47 * 39, 2)

    def gradient(**options):
        output = rope_attention(q, k, v, NONE, lag_bias=LagBias.on_grid((24, 20), table), **options)
        return torch.autograd.grad(output, table, q[..., :2])[0]

    with fastrope.record_reports() as calls:
        found = gradient(scale=2, method="fft", tolerance=1e-4)
    assert [call.reports[0].method for call in calls] == ["fft", "fft"]
    exact = gradient(scale=2)
    assert (found - exact).norm() < 1e-3 * exact.norm()
    assert (gradient(scale=0) - exact).norm() > 0.3 * exact.norm()


def test_a_parameter_is_kept_and_any_other_tensor_is_copied():
    q, k, v = cells(6)
    learned = torch.nn.Parameter(random_table(15, 2).detach())
    kept, copied = LagBias.on_grid((2, 3), learned), LagBias.on_grid((2, 3), learned.detach())
    before = rope_attention(q, k, v, NONE, lag_bias=kept)
    before.square().sum().backward()
    torch.optim.SGD([learned], lr=1).step()
    assert torch.equal(rope_attention(q, k, v, NONE, lag_bias=copied), before)
    after = rope_attention(q, k, v, NONE, lag_bias=kept)
    assert (after - before).abs().max() > 0.1
    assert kept(1, 0) == learned[7, 1].item()
    for table, bias in copy.deepcopy((learned, kept)), pickle.loads(pickle.dumps((learned, kept))):
        output = rope_attention(q, k, v, NONE, lag_bias=bias)
        assert torch.equal(output, after) and torch.autograd.grad(output.sum(), table)[0].any()


def test_a_gradient_is_never_dropped_in_silence():
    q, k, v = cells(6)
    bias = LagBias.on_grid((2, 3), random_table(15, 2))
    for first, options in ((q, {"out": torch.empty(2, 2, 6, 2)}), (q.numpy(), {})):
        with pytest.raises(fastrope.InvalidArgument, match="table requires a gradient"):
            rope_attention(first, k, v, NONE, lag_bias=bias, **options)


def test_an_upstream_gradient_that_is_not_finite_reaches_the_table():
    table = random_table(15, 2)
    output = rope_attention(*cells(6), NONE, lag_bias=LagBias.on_grid((2, 3), table))
    assert torch.autograd.grad(output, table, torch.full_like(output, torch.inf))[0].isnan().all()


def test_the_layout_is_that_of_swin():
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    sizes = {"image_size": 4, "patch_size": 1, "window_size": 4, "embed_dim": 8}
    model = transformers.SwinModel(transformers.SwinConfig(**sizes, depths=[1], num_heads=[2]))
    # The module that holds the table differs between versions of transformers.
    (swin,) = (x for x in model.modules() if hasattr(x, "relative_position_index"))
    table = torch.nn.init.normal_(swin.relative_position_bias_table, std=2)
    terms = table[swin.relative_position_index.flatten()].T.unflatten(1, (16, 16))
    q, k, v = (x.float() for x in cells(16, key_heads=2))

    def with_gradient(output):
        return output, torch.autograd.grad(output.square().sum(), table)[0]

    expected = (q @ k.mT / 2 + terms).softmax(-1) @ v
    found = rope_attention(q, k, v, NONE, lag_bias=LagBias.on_grid((4, 4), table))
    torch.testing.assert_close(with_gradient(found), with_gradient(expected), atol=1e-4, rtol=0)
    mirrored = rope_attention(q, k, v, NONE, lag_bias=LagBias.on_grid((4, 4), table.flip(0)))
    assert (mirrored - expected).abs().max() > 0.5
