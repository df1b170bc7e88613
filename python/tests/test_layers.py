"""BoundedAttention, against its definition."""

import copy
import io
import math

import fastrope
import pytest

torch = pytest.importorskip("torch")
from fastrope.layers import BoundedAttention  # noqa: E402

ROPE = fastrope.Rotary.from_frequencies([0.002], "interleaved")


def make(**options):
    torch.manual_seed(0)
    return BoundedAttention(12, 2, ROPE, **options)


def definition(layer, x):
    q, k, v = (
        part(x).unflatten(-1, (2, -1)).transpose(-3, -2)
        for part in (layer.query, layer.key, layer.value)
    )
    turns = torch.exp(0.002j * torch.arange(x.shape[-2]))[:, None]

    def prepared(a):
        a = a / a.norm(dim=-1, keepdim=True)
        pair = torch.complex(a[..., :1], a[..., 1:2]) * turns
        return torch.cat((pair.real, pair.imag, a[..., 2:]), dim=-1)

    logits = layer.logit_bound * prepared(q) @ prepared(k).mT
    if layer.causal:
        logits = logits + torch.full(logits.shape[-2:], -math.inf).triu(1)
    return layer.output((logits.softmax(-1) @ v.tanh()).transpose(-3, -2).flatten(-2))


def output_and_gradients(function, layer, x):
    y = function(x)
    return [y, *torch.autograd.grad(y.square().sum(), list(layer.parameters()))]


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("shape", [(3, 40, 12), (40, 12)])
def test_exact_layer_is_the_definition(causal, shape):
    layer, x = make(tolerance=0, causal=causal, value_size=5, logit_bound=3), torch.randn(shape)
    expected = output_and_gradients(lambda x: definition(layer, x), layer, x)
    torch.testing.assert_close(output_and_gradients(layer, layer, x), expected, atol=1e-4, rtol=0)


def test_trains_through_the_expansion():
    layer, x = make(head_size=4), torch.randn(8192, 12)
    with fastrope.record_reports() as calls:
        found = output_and_gradients(layer, layer, x)
    assert [(call.kind, call.reports[0].method) for call in calls] == [
        ("forward", "low_rank"),
        ("backward", "low_rank"),
    ]
    layer.tolerance = 0
    for approximate, exact in zip(found, output_and_gradients(layer, layer, x), strict=True):
        assert (approximate - exact).norm() < 0.02 * exact.norm()


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e6])
def test_an_expansion_applies_at_any_size_of_the_tokens(size):
    layer, x = make(), torch.randn(16384, 8)
    q, v = size * x, 1e4 * x
    with fastrope.record_reports() as calls:
        found = layer.attend(q, q, v)
    (report,) = calls[0].reports
    assert report.method == "low_rank"
    layer.tolerance = 0
    exact = layer.attend(q[-64:], q, v)
    assert (found[-64:] - exact).abs().max() <= report.error_bound <= 1e-2
    assert (v.tanh().mean(0) - exact).abs().max() > 0.1


def test_padding_is_not_seen():
    layer, x = make(causal=False), torch.randn(2, 30, 12)
    mask = torch.arange(30) < torch.tensor([[30], [17]])
    y = layer(x, mask=mask)
    torch.testing.assert_close(y[0], layer(x[0]))
    torch.testing.assert_close(y[1, :17], layer(x[1, :17]))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_types_and_a_token_of_zeros(dtype):
    layer, x = make(), torch.randn(20, 12)
    x[3] = 0
    expected = layer(x)
    torch.testing.assert_close(layer.to(dtype)(x.to(dtype)), expected.to(dtype), atol=0.02, rtol=0)


def test_copies_and_saves():
    layer, x, file = make(), torch.randn(20, 12), io.BytesIO()
    torch.save(layer, file)
    file.seek(0)
    for other in (copy.deepcopy(layer), torch.load(file, weights_only=False)):
        assert torch.equal(other(x), layer(x))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"heads": 0}, "heads is 0"),
        ({"value_size": -1}, "value_size is -1"),
        ({"head_size": 1}, "rope needs 2 coordinates; head_size is only 1"),
        ({"logit_bound": 0}, "logit_bound is 0"),
        ({"logit_bound": 17}, "logit_bound is 17"),
        ({"tolerance": math.nan}, "tolerance is nan"),
        ({"rope": fastrope.Rotary.from_frequencies([1], "half_split", 2)}, "attention_factor is 2"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(fastrope.InvalidArgument, match=message):
        BoundedAttention(**{"width": 12, "heads": 2, "rope": ROPE, **change})


def test_bad_input_is_named():
    with pytest.raises(fastrope.InvalidArgument, match=r"x has the shape \(5, 11\)"):
        make()(torch.zeros(5, 11))
    with pytest.raises(fastrope.InvalidArgument, match=r"mask has the shape \(4,\)"):
        make()(torch.zeros(5, 12), mask=torch.ones(4, dtype=torch.bool))
    with pytest.raises(TypeError, match="x is of type list"):
        make()([[0.0] * 12])
    with pytest.raises(TypeError, match="mask is of type list"):
        make()(torch.zeros(1, 12), mask=[True])


@pytest.mark.parametrize("name", ["width", "heads", "rope", "logit_bound", "tolerance", "causal"])
@pytest.mark.parametrize("value", [None, "2"])
def test_wrong_types_are_named(name, value):
    with pytest.raises(TypeError, match=f"{name} is {value!r}"):
        BoundedAttention(**{"width": 12, "heads": 2, "rope": ROPE, name: value})
