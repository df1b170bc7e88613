"""Autograd through log-sum-exps, merging and rotation, and what it does with an overflow."""

import fastrope
import numpy as np
import pytest
import torch
from definition import tokens
from fastrope import merge_attention, rope_attention

NONE = fastrope.Rotary.none()
ROPE = fastrope.Rotary.from_frequencies([0.9, 0.2], "half_split", attention_factor=1.25)


def small(dtype=torch.float64):
    arrays = tokens(0, m=3, n=5, d=4, dv=2, heads=2, key_heads=1, batch=1)
    return [torch.tensor(x, dtype=dtype, requires_grad=True) for x in arrays]


def test_the_log_sum_exp_of_one_key_is_its_logit():
    q, k, v = (torch.tensor([[x]], requires_grad=True) for x in (1.0, 2.0, 3.0))
    result = rope_attention(q, k, v, NONE, log_sum_exp=True)
    (result.output.sum() + result.log_sum_exp.sum()).backward()
    assert (q.grad.item(), k.grad.item(), v.grad.item()) == pytest.approx((2, 1, 1))
    arrays = [x.detach().numpy() for x in (q, k, v, q)]
    direct = fastrope.rope_attention_backward(*arrays, NONE, d_log_sum_exp=[3.0])
    assert direct.dq.item() == pytest.approx(6)
    with pytest.raises(fastrope.InvalidArgument, match=r"d_log_sum_exp has the shape \(2,\)"):
        fastrope.rope_attention_backward(*arrays, NONE, d_log_sum_exp=[3.0, 1.0])


@pytest.mark.parametrize("options", [{"soft_cap": 2.0}, {"causal": True, "query_offset": -1}])
def test_gradcheck_of_the_log_sum_exp(options):
    def attend(q, k, v, table, sinks):
        weights = fastrope.RelativeWeights(4, [(0, 0), (1, 3)], -5, table)
        result = rope_attention(q, k, v, weights, sink_logits=sinks, log_sum_exp=True, **options)
        return result.output, result.log_sum_exp

    table = torch.linspace(-1, 1, 22, dtype=torch.float64).reshape(11, 2).requires_grad_()
    sinks = torch.tensor([0.5, -1], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(attend, [*small(), table, sinks])


@pytest.mark.parametrize("term", [0.0, -1e30])
@pytest.mark.parametrize("offset", [2, -1])  # With -1, one row sees no key, and no row sees part 2.
def test_merged_parts_have_the_gradients_of_the_whole(offset, term):
    q, k, v = inputs = small()

    def attend(first, end):
        options = {"query_offset": offset - first, "key_positions": range(first, end)}
        options["query_positions"] = [0, 1, 2]
        options["additive_mask"] = np.full(end - first, term)
        part = k[:, :, first:end], v[:, :, first:end]
        return rope_attention(q, *part, ROPE, causal=True, log_sum_exp=True, **options)

    def gradients(result):
        upstream = q.detach()[..., :2], q.detach()[..., 3]
        return torch.autograd.grad((result.output, result.log_sum_exp), inputs, upstream)

    merged = merge_attention(merge_attention(attend(0, 1), attend(3, 5)), attend(1, 3))
    assert len(merged.reports) == 2 and merged.reports[0].rounding_bound > 0
    expected = gradients(attend(0, 5))
    assert all(gradient.abs().max() > 0.05 for gradient in expected)
    torch.testing.assert_close(gradients(merged), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "turn",
    [
        lambda x: fastrope.rotate(x, ROPE, 7),
        lambda x: fastrope.rotate(x, fastrope.Rotary(2, "interleaved").starting_at(1), 7),
        lambda x: fastrope.rotate_at(x, ROPE.with_axes(2, [1, 0]), [[5, 0, 2], [1, 9, 4]]),
        lambda x: fastrope.shift_rotated(x, ROPE, -3),
        lambda x: fastrope.shift_rotated(x, ROPE, torch.tensor([4, 0, -1])),
    ],
)
def test_gradcheck_of_a_rotation(turn):
    x = small()[0]
    assert torch.equal(turn(x), turn(x.detach()))
    assert torch.autograd.gradcheck(turn, x) and torch.autograd.gradgradcheck(turn, x)


def test_opcheck_of_turning_and_merging():
    q, k, v = small()
    part = rope_attention(q, k, v, ROPE, log_sum_exp=True)
    rows = [x.detach().requires_grad_() for x in (part.output, part.log_sum_exp)]
    for operator, arguments in (
        (torch.ops.fastrope.turn, (q, "rotate", ROPE._recipe, 3, None, 0, 0)),
        (torch.ops.fastrope.merge, (*rows, part.log_sum_exp_residual, *rows, None)),
    ):
        assert set(torch.library.opcheck(operator.default, arguments).values()) == {"SUCCESS"}


DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64]


@pytest.mark.parametrize("dtype", DTYPES)
def test_an_overflow_is_infinite_and_what_fits_is_kept(dtype):
    q, k, v = (torch.zeros(n, 2, dtype=dtype, requires_grad=True) for n in (2, 1, 1))
    large = torch.finfo(dtype).max * 0.75
    upstream = torch.tensor([[-large, 1], [-large, 2]], dtype=dtype)
    rope_attention(q, k, v, NONE).backward(upstream)
    assert v.grad.tolist() == [[-torch.inf, 3]] and not q.grad.any()

    eighth = fastrope.Rotary.from_frequencies([np.pi / 4], "half_split")
    upstream = torch.tensor([[large, large], [1, 0]], dtype=dtype)
    (dq,) = torch.autograd.grad(fastrope.rotate_at(q, eighth, [1, 0]), q, upstream)
    assert dq[0, 0] == torch.inf and dq[1].tolist() == [1, 0]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("upstream", [torch.inf, torch.nan])
def test_an_upstream_gradient_that_is_not_finite_is_passed_on(upstream, dtype):
    q, k, v = small(dtype)
    result = rope_attention(q, k, v, ROPE, log_sum_exp=True)
    merged = merge_attention(result, result)
    for y in (result.output, result.log_sum_exp, merged.output, fastrope.rotate(q, ROPE)):
        (dq,) = torch.autograd.grad(y, q, torch.full_like(y, upstream), retain_graph=True)
        assert dq.dtype is dtype and dq.isnan().all()


@pytest.mark.parametrize("compiled", [False, True])
def test_tensors_from_inference_mode_serve_in_training(compiled):
    def make():
        return torch.tensor([True, False, True, True, True]).expand(3, 5), torch.tensor([4, 0, 2])

    def loss(q, mask, positions):
        turned = fastrope.rotate_at(q, ROPE, positions)
        return rope_attention(turned, k, v, ROPE, mask=mask, query_positions=positions).sum()

    q, k, v = small()
    with torch.inference_mode():
        constants = make()
    run = torch.compile(loss, fullgraph=True, backend="aot_eager") if compiled else loss
    found = torch.autograd.grad(run(q, *constants), q)
    torch.testing.assert_close(found, torch.autograd.grad(loss(q, *make()), q))
