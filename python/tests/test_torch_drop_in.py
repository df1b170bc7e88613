"""scaled_dot_product_attention and replace_pytorch_attention, against PyTorch's own function."""

import contextlib
import random
import threading
import warnings

import fastrope
import pytest
import torch
from fastrope import record_reports, replace_pytorch_attention
from fastrope import scaled_dot_product_attention as ours
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.attention.bias import causal_lower_right, causal_upper_left
from torch.nn.functional import scaled_dot_product_attention as theirs
from torch.utils.checkpoint import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::fastrope.FallbackWarning")


def tokens(*shape, dtype=torch.float32):
    torch.manual_seed(0)
    return [torch.randn(shape, dtype=dtype).mul(1.5).requires_grad_() for _ in range(3)]


@contextlib.contextmanager
def by_fastrope():
    """Fails unless fastrope itself computes every attention in the block."""
    with record_reports() as calls:
        yield calls
    assert calls and [call.fallback for call in calls] == [None] * len(calls)


def with_gradients(attend, inputs, **keywords):
    output = attend(*inputs, **keywords)
    upstream = torch.arange(output.numel()).sin().view(output.shape).to(output.dtype)
    return output, *torch.autograd.grad(output, inputs, upstream)


def random_call(seed):
    pick = random.Random(seed).choice
    torch.manual_seed(seed)
    dtype = pick([torch.float32, torch.float32, torch.float64, torch.bfloat16, torch.float16])
    m, n, d, dv = pick([1, 3, 18]), pick([2, 7, 40]), pick([4, 16]), pick([4, 16])
    leading = pick([(), (4,), (2, 4), (2, 4), (2, 4), (3, 2, 4)])
    keywords = {
        "scale": pick([None, 0.7, -0.4]),
        "enable_gqa": bool(leading) and pick([True, False]),
    }

    def broadcast(shape, keep=0):
        shape = [pick([extent, extent, 1]) for extent in shape]
        return shape[pick([0, 0, max(len(shape) - keep, 0) // 2]) :]

    of_keys = list(leading) if pick([True, False]) else broadcast(leading, 1)
    if keywords["enable_gqa"]:
        of_keys[-1] = pick([1, 2, 4])

    def tensor(*shape):
        x = 1.5 * torch.randn(shape)
        if len(shape) > 2 and pick([True, False]):
            x = x.transpose(-2, -3).contiguous().transpose(-2, -3)
        return x.to(dtype).requires_grad_()

    inputs = tensor(*leading, m, d), tensor(*of_keys, n, d), tensor(*of_keys, n, dv)
    kind = pick(["none", "causal", "bool", "bool", "float", "float", "bias"])
    seen = torch.rand(broadcast([*leading, m, n], 2)) < 0.7
    keywords["is_causal"] = kind == "causal"
    if kind == "bool":
        keywords["attn_mask"] = seen
    elif kind == "float":
        keywords["attn_mask"] = torch.randn(seen.shape).masked_fill(~seen, -torch.inf).to(dtype)
    elif kind == "bias":
        keywords["attn_mask"] = (causal_lower_right if m <= n else causal_upper_left)(m, n)
    return inputs, keywords


def exactly(*inputs, attn_mask=None, **keywords):
    if type(attn_mask) is torch.Tensor and attn_mask.is_floating_point():
        attn_mask = attn_mask.double()
    elif attn_mask is not None and type(attn_mask) is not torch.Tensor:
        attn_mask = attn_mask._materialize()
    with sdpa_kernel(SDPBackend.MATH):
        return theirs(*(x.double() for x in inputs), attn_mask, **keywords).to(inputs[0].dtype)


def test_random_arguments_give_the_values_and_gradients_of_pytorch():
    averaging_is_far_off = 0
    for seed in range(300):
        inputs, keywords = random_call(seed)
        with by_fastrope():
            found = with_gradients(ours, inputs, **keywords)
        expected = with_gradients(exactly, inputs, **keywords)
        within = torch.finfo(found[0].dtype).eps * (100 if found[0].itemsize > 2 else 8)
        for own, other in zip(found, expected, strict=True):
            assert (own.shape, own.dtype) == (other.shape, other.dtype), seed
            assert (own - other).abs().max() <= within * max(other.abs().max(), 4), seed
        assert found[0].ndim == 4 or found[0].is_contiguous()
        averaged = exactly(0 * inputs[0], *inputs[1:], **keywords)
        averaging_is_far_off += (averaged - expected[0]).abs().max() > 0.5
    assert averaging_is_far_off > 250


def test_queries_are_broadcast_too():
    q, k, v = tokens(3, 4, 5, 8)
    for query in q[:1], q[:, :1], q[0, 0]:
        with by_fastrope():
            torch.testing.assert_close(ours(query, k, v), theirs(query, k, v))


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 1, 3), (2, 0, 1, 3), (0, 1, 3, 2)])
@pytest.mark.parametrize("autocast", [False, True])
def test_the_output_has_the_strides_of_pytorch(order, autocast):
    back = [order.index(axis) for axis in range(4)]
    q, k, v = (x.permute(order).contiguous().permute(back) for x in tokens(2, 3, 5, 8))
    for inputs in (q, k, v), (q, k, v[..., :4]), (q, k[:1], v[:1]), (q[:, :1].expand_as(q), k, v):
        with torch.autocast("cpu", enabled=autocast), by_fastrope():
            found, expected = ours(*inputs), theirs(*inputs)
        assert found.stride() == expected.stride()
        torch.testing.assert_close(found, expected, atol=5e-2, rtol=0)


@pytest.mark.parametrize("rows", [1, 6])
def test_a_row_of_the_lowest_number_is_an_average(rows):
    q, k, v = tokens(2, 2, 6, 8)
    mask = torch.zeros(2, 1, rows, 6)
    mask[0, ..., :3] = mask[1] = torch.finfo(torch.float32).min
    with by_fastrope():
        torch.testing.assert_close(ours(q, k, v, mask), theirs(q, k, v, mask))


def test_a_tolerance_is_used_and_held():
    q, k, v = (x.detach() for x in tokens(1, 1, 4096, 4))
    q, k, v = q / 4, k / 4, k.sign()
    with by_fastrope() as calls:
        found = ours(q, k, v, tolerance=1e-2)
    assert calls[0].reports[0].method == "low_rank"
    expected = theirs(q, k, v)
    assert (found - expected).abs().max() < 1e-2 < (v.mean(2) - expected).abs().max() / 10
    with pytest.raises(fastrope.InvalidArgument, match="tolerance is -1"):
        ours(q, k, v, dropout_p=0.5, tolerance=-1)
    with replace_pytorch_attention(tolerance=1e-2), by_fastrope() as calls:
        theirs(q, k, v)
    assert calls[0].reports[0].method == "low_rank"


def test_the_other_options_of_fastrope_are_refused():
    x = torch.ones(1, 1, 2, 8)
    for call in (lambda **more: ours(x, x, x, **more), replace_pytorch_attention):
        with pytest.raises(TypeError, match="no keyword 'soft_cap'"):
            call(soft_cap=1.0)
        with pytest.raises(fastrope.InvalidArgument, match="tolerance is nan"):
            call(tolerance=torch.nan)


def test_autocast():
    q, k, v = tokens(2, 2, 5, 8)
    with torch.autocast("cpu"), by_fastrope():
        found, expected = (f(q, k.bfloat16(), v, torch.eye(5)) for f in (ours, theirs))
    assert found.dtype == torch.bfloat16
    torch.testing.assert_close(found, expected, atol=3e-2, rtol=0)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_what_is_not_finite_is_passed_on_without_a_warning(bad, compiled):
    attend = torch.compile(ours, backend="aot_eager", fullgraph=True) if compiled else ours
    with warnings.catch_warnings():
        warnings.simplefilter("error", fastrope.FallbackWarning)
        for spoilt in range(3):
            inputs = tokens(2, 2, 5, 8)
            inputs[spoilt].data[0, 0, 0, 0] = bad
            with record_reports() as calls:
                output, dq, *_ = with_gradients(attend, inputs)
            torch.testing.assert_close(output, theirs(*inputs), equal_nan=True)
            assert not dq.isfinite().all() and "NaN" in calls[0].fallback
        inputs = tokens(2, 2, 5, 8)
        gradients = torch.autograd.grad(attend(*inputs).sum() * bad, inputs)
        assert not any(x.isfinite().any() for x in gradients)


def test_each_fallback_is_recorded_and_the_first_is_warned_of(monkeypatch):
    q, k, v = tokens(2, 2, 5, 8)
    ours(q, k, v)
    monkeypatch.setattr(fastrope._fallback, "_told", set())
    bias = torch.randn(5, 5, requires_grad=True)
    on_meta = [x.to("meta") for x in (q, k, v)]
    for reason, run in {
        "dropout": lambda f: f(q, k, v, causal_upper_left(5, 5), 0.5),
        "needs a gradient": lambda f: torch.autograd.grad(f(q, k, v, bias).sum(), bias)[0],
        "device meta": lambda f: torch.tensor(f(*on_meta).shape),
        "torch.func": lambda f: torch.func.grad(lambda y: f(y, k, v).sum())(q),
    }.items():
        with (
            record_reports() as calls,
            pytest.warns(fastrope.FallbackWarning, match=reason) as told,
        ):
            for _ in range(2):
                torch.manual_seed(1)
                found = run(ours)
        torch.manual_seed(1)
        assert torch.equal(found, run(theirs))
        assert [x.category for x in told].count(fastrope.FallbackWarning) == 1
        assert [(reason in call.fallback, call.reports) for call in calls] == [(True, [])] * 2


def test_second_derivatives():
    x = tokens(1, 2, 3, 2, dtype=torch.float64)[0]
    assert torch.autograd.gradgradcheck(lambda y: ours(y, y, y, is_causal=True), [x])
    penalised = torch.autograd.grad(ours(x, x, x).sum(), x, create_graph=True)
    torch.testing.assert_close(penalised, torch.autograd.grad(theirs(x, x, x).sum(), x))


def test_arguments_that_do_not_fit_get_the_error_of_pytorch():
    q, k, v = tokens(2, 4, 5, 8)
    for arguments in [
        (q, k[:, :2], v[:, :2]),
        (q, k.double(), v),
        (q, k[..., :4], v),
        (q, k, v, torch.zeros(3, 5)),
        (q, k, v, torch.zeros(5, 5, dtype=torch.int64)),
        (q.detach().numpy(), k, v),
        (q, k, v, None, None),
        (q[0], k[0], v[0], torch.zeros(5, 5), 0.0, True),
    ]:
        with pytest.raises((RuntimeError, TypeError)) as expected:
            theirs(*arguments)
        with pytest.raises(expected.type) as found:
            ours(*arguments)
        assert str(found.value) == str(expected.value)
    assert torch.equal(ours(q[0], k[0, :, :0], v[0, :, :0]), torch.zeros(4, 5, 8))


def test_one_graph_with_dynamic_shapes():
    def model(attend, q, k, v):
        m = q.shape[-2]
        padding = torch.arange(m).remainder(3).log()
        wide = attend(q[None], k[None, :1], v[None, :1], padding[None])[0]
        return wide + attend(q, k[:, :2], v[:, :2], is_causal=True, enable_gqa=True)

    compiled = torch.compile(
        lambda *x: model(ours, *x), backend="aot_eager", fullgraph=True, dynamic=True
    )
    for m in 5, 9:
        inputs = tokens(3, 4, m, 8)
        with by_fastrope():
            found = with_gradients(compiled, inputs)
        torch.testing.assert_close(found, with_gradients(lambda *x: model(theirs, *x), inputs))


def test_a_fallback_stays_in_the_graph():
    compiled = torch.compile(lambda *x: ours(*x, dropout_p=1.0), backend="eager", fullgraph=True)
    with record_reports() as calls:
        assert not compiled(*tokens(1, 2, 5, 8)).any()
    assert calls[0].fallback == "dropout is not 0"


def test_the_replacement_holds_for_its_block_and_its_thread():
    inputs = tokens(2, 2, 5, 8)
    expected, elsewhere = theirs(*inputs, is_causal=True), []

    def other_thread():
        with record_reports() as calls:
            theirs(*inputs)
        elsewhere.append(calls)

    with record_reports() as calls:
        with pytest.raises(KeyError), replace_pytorch_attention(), replace_pytorch_attention():
            found = theirs(*inputs, attn_mask=causal_upper_left(5, 5))
            torch.nn.functional.scaled_dot_product_attention(*inputs, dropout_p=0.5)
            thread = threading.Thread(target=other_thread)
            thread.start()
            thread.join()
            raise KeyError
        theirs(*inputs)
    torch.testing.assert_close(found, expected)
    assert [call.fallback for call in calls] == [None, "dropout is not 0"] and elsewhere == [[]]


@pytest.mark.parametrize("way", ["inference", "checkpoint", "compiled"])
def test_the_replacement_reaches_the_layers_of_pytorch(way):
    x = tokens(2, 6, 16)[0]
    layer = torch.nn.TransformerEncoderLayer(16, 2, 16, dropout=0, batch_first=True)
    padding = torch.arange(6) >= torch.tensor([[6], [4]])

    def forward(y):
        return layer(y, src_key_padding_mask=padding)

    def run(call):
        if way == "inference":
            with torch.no_grad():
                return layer.eval()(x)
        if way == "compiled":
            return with_gradients(call, [x])
        x.grad = None
        checkpoint(call, x, use_reentrant=False)[..., 0].sum().backward()
        return x.grad

    call = torch.compile(forward, backend="aot_eager") if way == "compiled" else forward
    with replace_pytorch_attention(), by_fastrope():
        found = run(call)
    with record_reports() as calls:
        torch.testing.assert_close(found, run(call))
    assert calls == []
