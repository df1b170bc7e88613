"""Calls on tensors: layouts, autograd, and the registered operator."""

import copy
import io

import fastrope
import numpy as np
import pytest
import torch
from definition import assert_attends, bounded_tokens, distance, tokens
from fastrope import rope_attention

ROPE = fastrope.Rotary(4, "half_split", base=10.0)
SUPPORT = [(0, 0), (1, 3), (2, 1)]


def small(grad=False, dtype=torch.float64, batch=1):
    arrays = tokens(0, m=3, n=5, d=4, dv=2, heads=2, key_heads=1, batch=batch)
    return [torch.tensor(x, dtype=dtype, requires_grad=grad) for x in arrays]


def random(*shape):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, dtype=torch.float64, generator=generator).requires_grad_()


@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize(
    ("dtype", "within"),
    [(torch.float64, 1e-12), (torch.float32, 1e-5), (torch.float16, 4e-3), (torch.bfloat16, 2e-2)],
)
def test_tensors_of_each_dtype_keep_their_layout(dtype, within, grad):
    q, k, v = (torch.tensor(x, dtype=dtype) for x in tokens(1))
    q = q.transpose(1, 2).contiguous().transpose(1, 2).requires_grad_(grad)
    k = k[:1].expand_as(k)
    output = rope_attention(q, k, v, ROPE)
    assert output.dtype == dtype and output.requires_grad == grad
    assert output.transpose(1, 2).is_contiguous()
    assert_attends(*(x.detach().double().numpy() for x in (output, q, k, v)), ROPE, within=within)


def test_odd_tensors_are_read_rightly():
    q, k, v = small()
    negated = torch.complex(q, -q).conj().imag
    misaligned = torch.frombuffer(bytearray(b"." + k.numpy().tobytes()), dtype=k.dtype, offset=1)
    assert negated.is_neg()
    output = rope_attention(negated, misaligned.view(k.shape), torch.nn.Parameter(v, False), ROPE)
    assert torch.equal(output, rope_attention(q, k, v, ROPE))


OPTIONS = [
    {"causal": True, "scale": 0.9, "soft_cap": 3, "method": "naive", "threads": 1},
    {"left_window": 2, "right_window": 1, "query_offset": 1, "instruction_set": "portable"},
    {"mask": np.array([True, False, True, True, True])[::-1], "sink_logits": [0.1, 0.2]},
    {"additive_mask": torch.arange(15.0).reshape(3, 5) / 9, "keys_rotated": True},
    {"lag_bias": fastrope.LagBias.alibi(2), "key_lengths": [4], "query_lengths": torch.tensor([2])},
    {"lag_bias": fastrope.LagBias(-4, np.arange(9.0)[:, None]), "query_positions": [7, 0, 3]},
    {"query_starts": [0, 1, 3], "key_starts": [0, 2, 5], "key_positions": np.arange(5) * 2},
]


@pytest.mark.parametrize("options", OPTIONS, ids="+".join)
def test_options_pass_through_the_operator_and_gradcheck(options):
    def attend(q, k, v):
        return rope_attention(q, k, v, ROPE, **options)

    assert torch.equal(attend(*small(grad=True)), attend(*small()))
    assert torch.autograd.gradcheck(attend, small(grad=True))


def test_gradcheck_of_a_table_and_sink_logits():
    def attend(q, k, v, table, sinks):
        weights = fastrope.RelativeWeights(4, SUPPORT, -2, table)
        return rope_attention(q, k, v, weights, causal=True, sink_logits=sinks)

    assert torch.autograd.gradcheck(attend, [*small(grad=True), random(7, 3), random(2)])
    assert torch.autograd.gradcheck(attend, [*small(), random(7, 3), random(2).detach()])
    assert torch.autograd.gradcheck(attend, [*small(), random(7, 3).detach(), random(2)])


@pytest.mark.parametrize(
    ("weights", "options"),
    [
        (ROPE, OPTIONS[4]),
        (fastrope.rerope_weights(ROPE, 4, -9, 9, 1), {**OPTIONS[6], "key_positions": None}),
        (fastrope.RelativeWeights(4, SUPPORT, -2, random(7, 3)), {"sink_logits": random(2)}),
        (ROPE, {"lag_bias": fastrope.LagBias(-2, random(7, 2))}),
    ],
)
def test_opcheck(weights, options):
    from fastrope._autograd import operator_arguments

    arguments = operator_arguments(*small(True, torch.float32), weights, options)
    checks = torch.library.opcheck(torch.ops.fastrope.attention.default, tuple(arguments))
    assert set(checks.values()) == {"SUCCESS"}


def test_an_expansion_and_its_gradients_are_within_their_reports():
    def run(**options):
        inputs = [torch.tensor(x, requires_grad=True) for x in bounded_tokens(2, 500)]
        with fastrope.record_reports() as calls:
            result = rope_attention(*inputs, ROPE, scale=1.0, reports=True, **options)
            gradients = torch.autograd.grad(result.output, inputs, inputs[0].detach())
        assert result.reports == calls[0].reports
        return result.output.detach(), torch.cat(gradients), [call.reports[0] for call in calls]

    output, gradients, (forward, backward) = run(method="low_rank", tolerance=1e-4)
    exact_output, exact_gradients, _ = run()
    assert forward.method == backward.method == "low_rank"
    assert 0 < distance(output, exact_output) <= forward.error_bound <= 1e-4
    assert distance(gradients, exact_gradients) <= backward.error_bound
    assert backward.error_bound < exact_gradients.abs().max() / 10


def test_log_sum_exp_and_progress_beside_autograd():
    shares = []
    result = rope_attention(*small(grad=True), ROPE, log_sum_exp=True, progress=shares.append)
    plain = rope_attention(*small(), ROPE, log_sum_exp=True)
    assert result.output.requires_grad and result.log_sum_exp.requires_grad
    assert torch.equal(result.log_sum_exp, plain.log_sum_exp) and shares[-1] == 1
    assert fastrope.plan_attention(*small(grad=True), ROPE)[0].method == "tiled"


def test_autocast_changes_nothing():
    q, k, v = small(True, torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        output = rope_attention(q, k, v, ROPE)
        mixed = rope_attention(q @ torch.eye(4), k, v, ROPE)
        mixed.sum().backward()
    assert torch.equal(output, rope_attention(q, k, v, ROPE))
    assert mixed.dtype == torch.bfloat16 and torch.allclose(mixed.float(), output, atol=0.05)
    assert k.grad.dtype == torch.float32 and k.grad.any()


class Learned(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.table = torch.nn.Parameter(random(7, 3).float())
        self.weights = fastrope.RelativeWeights(4, SUPPORT, -2, self.table)

    def forward(self, q, k, v):
        return rope_attention(q, k, v, self.weights)


def test_a_table_stays_the_parameter_of_a_copied_or_saved_module():
    file = io.BytesIO()
    torch.save(Learned(), file)
    file.seek(0)
    for module in (copy.deepcopy(Learned()), torch.load(file, weights_only=False)):
        before = module(*small())
        before.sum().backward()
        with torch.no_grad():
            module.table -= 0.01 * module.table.grad
            assert module(*small()).sum() < before.sum()


def test_the_other_calls_return_tensors():
    q, k, v = (torch.tensor(x, dtype=torch.bfloat16) for x in tokens(3, d=32, dv=32))
    keys = fastrope.Q8Array.quantize(fastrope.rotate(k, ROPE))
    part = rope_attention(q, keys, v, ROPE, keys_rotated=True, log_sum_exp=True)
    assert_attends(*(x.double().numpy() for x in (part.output, q, k, v)), ROPE, within=0.1)
    assert torch.equal(fastrope.merge_attention(part, part).output, part.output)
    assert torch.equal(fastrope.bound_values(v), v.abs().amax(-1, keepdim=True).float())
    stream = fastrope.StreamingAttention(4, 4, ROPE, query_norm=2, key_norm=1, tolerance=0.1)
    one = torch.full((1, 4), 0.5, dtype=torch.bfloat16)
    assert torch.equal(stream.feed(one, one, one), one)


def test_autograd_notices_a_write_to_a_saved_tensor():
    q, k, v = small()
    output = rope_attention(q.requires_grad_(), k, v, ROPE)
    fastrope.rotate(k, ROPE, out=k)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        output.sum().backward()


@pytest.mark.parametrize("grad", [False, True])
def test_what_cannot_be_done_is_refused_by_name(grad):
    q, k, v = small(grad)
    for call, words in [
        (lambda: rope_attention(q, k, v, ROPE, additive_mask=random(3, 5)), "additive_mask requ"),
        (lambda: rope_attention(q, k, v, ROPE, scale=random()), "scale is of type Tensor"),
        (lambda: rope_attention(q, k.to("meta"), v, ROPE), "k is on the device meta"),
        (lambda: rope_attention(q, k, v.to_sparse(), ROPE), "v is a sparse"),
        (lambda: rope_attention(q, k.byte(), v, ROPE), "k holds uint8"),
        (lambda: rope_attention(q, k, v, ROPE, casual=True), "no option 'casual'"),
        (lambda: rope_attention(q, k, v, ROPE, left_window=-1), "left_window is -1"),
        (lambda: rope_attention(q, k, v, ROPE, key_lengths=[0.5]), "key_lengths holds float"),
        (lambda: rope_attention(random(3, 4), k, v, ROPE, out=torch.empty(3, 2)), "q requires"),
        (lambda: rope_attention(q.detach().numpy(), random(5, 4), v, ROPE), "k requires"),
        (lambda: fastrope.LagBias.t5(random(8, 2), True), "buckets requires a gradient"),
        (lambda: fastrope.rotate(random(5, 4), ROPE, out=k), "x requires a gradient"),
        (lambda: fastrope.bound_values(random(5, 4)), "v requires a gradient"),
    ]:
        with pytest.raises((TypeError, fastrope.InvalidArgument), match=words):
            call()


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_second_and_forward_derivatives_are_refused():
    q, k, v = small(grad=True)
    (dq,) = torch.autograd.grad(rope_attention(q, k, v, ROPE).sum(), q, create_graph=True)
    with pytest.raises(fastrope.InvalidArgument, match="first derivatives only"):
        dq.sum().backward()
    q, k, v = small()
    with torch.autograd.forward_ad.dual_level(), pytest.raises(ValueError, match="has a tangent"):
        rope_attention(torch.autograd.forward_ad.make_dual(q, q), k, v, ROPE)
    with pytest.raises(fastrope.InvalidArgument, match="torch.func.grad"):
        torch.func.grad(lambda x: rope_attention(x, k, v, ROPE).sum())(q)
