"""The masks that fastrope hands to transformers, against those that `eager` gets."""

import copy
import inspect
import pickle

import fastrope
import fastrope.transformers
import pytest
import torch
import transformers
from fastrope._transformers_pattern import Pattern
from torch._dynamo.backends.common import aot_autograd
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from transformers import masking_utils

TOKENS = 6
LOWEST = torch.finfo(torch.float32).min
PADDING = torch.tensor([[1] * 6, [1] * 4 + [0] * 2])
Q, K, V = 2 * torch.randn(3, 2, 2, TOKENS, 4, generator=torch.Generator().manual_seed(0))
ATTEND = transformers.AttentionInterface()["fastrope"]
LAYER = torch.nn.Module()
CONFIGS = {
    name: transformers.MistralConfig(sliding_window=3, attn_implementation=name)
    for name in ("fastrope", "eager")
}
# Releases of transformers name the cache differently, and older ones need its positions.
PARAMETERS = inspect.signature(masking_utils.create_causal_mask).parameters
NO_CACHE = {"cache" if "cache" in PARAMETERS else "past_key_values": None}
if "cache_position" in PARAMETERS:
    NO_CACHE["cache_position"] = torch.arange(TOKENS)

KINDS = {
    "causal": (masking_utils.create_causal_mask, None, {}),
    "padded": (masking_utils.create_causal_mask, PADDING, {}),
    "window": (masking_utils.create_sliding_window_causal_mask, PADDING, {}),
    "overlay": (
        masking_utils.create_causal_mask,
        PADDING,
        {"or_mask_function": lambda batch, head, query, key: PADDING[batch, key] * key == 2},
    ),
}


def make(name, kind="causal"):
    create, padding, overlay = KINDS[kind]
    return create(CONFIGS[name], torch.zeros(2, TOKENS, 8), padding, **NO_CACHE, **overlay)


def attend(mask, q=Q, k=K, v=V):
    return ATTEND(LAYER, q, k, v, mask)[0]


def definition(mask, q=Q, k=K, v=V):
    return ((q @ k.mT / 2 + mask).softmax(-1) @ v).transpose(1, 2)


@pytest.fixture
def no_entries(monkeypatch):
    monkeypatch.setattr(Pattern, "entries", lambda self: pytest.fail("the entries were formed"))


READS = {
    "slice": lambda x: x[:, :, 1:5, -4:],
    "slice of a slice": lambda x: x[..., 1:, :][..., 2:],
    "empty slice": lambda x: x[:, :, 4:2],
    "index": lambda x: x[1, 0, ::2],
    "reshape": lambda x: x.reshape(2, -1),
    "pad": lambda x: torch.nn.functional.pad(x, (1, 1)),
    "list of tensors": lambda x: torch.cat(tensors=[x, x]),
    "conversion": lambda x: x.to(torch.float64),
    "constructor": lambda x: torch.asarray(x, copy=True),
    "tolist": lambda x: torch.tensor(x.tolist()),
    "numpy": lambda x: torch.from_numpy(x.numpy()),
    "dlpack": torch.from_dlpack,
    "deepcopy": copy.deepcopy,
    "pickle": lambda x: pickle.loads(pickle.dumps(x)),
    "vmap": lambda x: torch.vmap(lambda y: y + 1)(x),
    "sdpa": lambda x: torch.nn.functional.scaled_dot_product_attention(Q, K, V, x),
}


@pytest.mark.parametrize("kind", KINDS)
def test_reads(kind):
    for name, read in READS.items():
        assert torch.equal(read(make("fastrope", kind)), read(make("eager", kind))), name
    assert str(make("fastrope", kind)) == str(make("eager", kind))


def assign(x):
    x[:, :, :2, :2] = 0


WRITES = {
    "assignment": assign,
    "method": lambda x: x.clamp_(min=-1),
    "slice": lambda x: x[:, :, :2].zero_(),
    "view": lambda x: x.view(-1)[:TOKENS].zero_(),
    "out": lambda x: torch.rand(x.shape, generator=torch.Generator().manual_seed(0), out=x),
    "data": lambda x: x.data.zero_(),
    "new data": lambda x: setattr(x, "data", torch.zeros(x.shape)),
    "numpy": lambda x: x.numpy().fill(0),
    "shape": lambda x: x.transpose_(2, 3).clamp_(min=-9),
    "operator": lambda x: torch.ops.aten.zero_(x),
}


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize("kind", KINDS)
def test_writes_reach_the_attention(kind, mode):
    for name, write in WRITES.items():
        with mode():
            ours, theirs = make("fastrope", kind), make("eager", kind).contiguous()
            rows, their_rows, before = ours[:, :, :2], theirs[:, :, :2], attend(ours)
            write(ours), write(theirs)
            assert torch.equal(ours, theirs), name
            torch.testing.assert_close(attend(ours), definition(theirs), msg=name)
            assert (attend(ours) - before).abs().max() > 0.1, name
            # A slice sees later writes to the whole.
            expected = definition(their_rows, Q[:, :, :2])
            torch.testing.assert_close(attend(rows, Q[:, :, :2]), expected, msg=name)


def test_a_mask_does_not_follow_the_padding_that_it_was_made_from():
    padding = PADDING.bool()
    create = masking_utils.create_causal_mask
    mask = create(CONFIGS["fastrope"], torch.zeros(2, TOKENS, 8), padding, **NO_CACHE)
    padding.fill_(True)
    torch.testing.assert_close(attend(mask), definition(make("eager", "padded")))


@pytest.mark.parametrize("kind", KINDS)
def test_slices_and_questions_of_form_need_no_entries(kind, no_entries):
    ours, theirs = make("fastrope", kind), make("eager", kind)
    assert (ours.shape, ours.ndim, ours.dtype, len(ours)) == (theirs.shape, 4, theirs.dtype, 2)
    assert ours.contiguous().to("cpu", torch.float32) is ours
    part = Q[:, :, -3:], K[:, :, 1:5], V[:, :, 1:5]
    expected = definition(theirs[:, :, -3:, 1:5], *part)
    torch.testing.assert_close(attend(ours[:, :, -3:][..., 1:5], *part), expected)


def test_a_layers_is_causal_counts_only_without_a_mask():
    causal, full = definition(make("eager")), definition(0)
    assert (causal - full).abs().max() > 0.1
    torch.testing.assert_close(ATTEND(LAYER, Q, K, V, None, is_causal=True)[0], causal)
    torch.testing.assert_close(ATTEND(LAYER, Q, K, V, make("fastrope"), is_causal=False)[0], causal)
    if hasattr(masking_utils, "create_bidirectional_mask"):
        mask = masking_utils.create_bidirectional_mask(CONFIGS["fastrope"], Q[:, 0, :1], None)
        torch.testing.assert_close(ATTEND(LAYER, Q, K, V, mask, is_causal=True)[0], full)


@pytest.mark.parametrize("hidden", [LOWEST, -1e9])
def test_a_row_that_is_all_hidden_by_a_finite_term_is_an_average(hidden):
    mask = torch.zeros(2, 1, TOKENS, TOKENS)
    mask[:, :, 0] = mask[:, :, :, 4:] = hidden
    torch.testing.assert_close(attend(mask), definition(mask))
    torch.testing.assert_close(
        attend(mask[:, :, :1]), V.mean(2)[:, None].expand(-1, TOKENS, -1, -1)
    )


def compiled(function, backend="aot_eager", **settings):
    torch.compiler.reset()
    return torch.compile(function, backend=backend, **settings)


TRACERS = {
    "compile": lambda f: compiled(f, fullgraph=True),
    "dynamo alone": lambda f: compiled(f, "eager", fullgraph=True),
    "dynamic shapes": lambda f: compiled(f, fullgraph=True, dynamic=True),
    "make_fx": lambda f: make_fx(lambda *x: f(*x))(Q, torch.ones_like(PADDING)),
}
# Newer versions of PyTorch have no jit.trace, and it cannot follow the masks of transformers 4.
if hasattr(torch.jit, "trace") and not transformers.__version__.startswith("4."):
    TRACERS["jit.trace"] = lambda f: torch.jit.trace(lambda *x: f(*x), (Q, 1 + 0 * PADDING))


@pytest.mark.parametrize(
    ("tracer", "writes"),
    [(x, False) for x in TRACERS] + [(x, True) for x in TRACERS if x != "dynamic shapes"],
)
def test_a_mask_made_while_tracing(tracer, writes):
    def run(q, padding, name="fastrope"):
        create = masking_utils.create_causal_mask
        mask = create(CONFIGS[name], q[:, 0], padding, **NO_CACHE)
        if writes:
            mask[:, :, :2][..., :2] = 0
        return attend(mask, q) if name == "fastrope" else definition(mask, q)

    with torch.inference_mode(tracer == "compile"):
        ours = TRACERS[tracer](run)(-Q, PADDING)
    torch.testing.assert_close(ours, run(-Q, PADDING, "eager"))


@pytest.mark.skipif("cache_position" in PARAMETERS, reason="The positions are a traced tensor.")
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_compiled_causal_mask_is_not_formed(mode):
    graphs = []

    def keep(graph, inputs):
        graph.graph.eliminate_dead_code()
        graphs.append(graph)
        return graph

    def run(q):
        return attend(make("fastrope", "padded"), q)

    with mode():
        ours = compiled(run, aot_autograd(fw_compiler=keep), fullgraph=True)(Q)
    torch.testing.assert_close(ours, definition(make("eager", "padded")))
    values = [node.meta.get("val") for node in graphs[0].graph.nodes]
    shapes = {x.shape[-2:] for x in values if isinstance(x, torch.Tensor)}
    assert (1, TOKENS) in shapes
    assert (TOKENS, TOKENS) not in shapes


@pytest.mark.parametrize("use", ["attends", "slices", "computes", "writes", "adds"])
def test_a_mask_passed_to_compiled_code(use):
    def run(mask, attention=attend):
        assert isinstance(mask, torch.Tensor) and mask.ndim == 4 and mask.shape[2] == TOKENS
        if use == "slices":
            return attention(mask[:, :, -2:], Q[:, :, -2:])
        if use == "writes":
            mask[:, :, :2, :2] = 0
        if use == "adds":
            mask += Q[0, 0, :, 0]
        if use == "computes":
            mask = torch.maximum(mask, Q[0, 0, 0, 0] - 5) + 2 * (mask == 0) + 0 * mask
        return attention(mask)

    traced = compiled(run, fullgraph=use not in ("computes", "adds"))
    for kind in KINDS if use == "attends" else ["window"]:
        ours, theirs = make("fastrope", kind), make("eager", kind).contiguous()
        torch.testing.assert_close(traced(ours), run(theirs, definition))
        assert torch.equal(ours, theirs)


def test_a_recorder_refuses_a_mask_that_it_would_take_for_a_constant():
    with pytest.raises(fastrope.InvalidArgument, match="made before the tracing began"):
        make_fx(lambda mask: attend(mask))(make("fastrope"))
    graph = make_fx(lambda mask: attend(mask))(make("fastrope").clone())
    torch.testing.assert_close(graph(torch.zeros(2, 1, TOKENS, TOKENS)), definition(0))


def test_fake_tensors():
    config = transformers.LlamaConfig(
        vocab_size=8, hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=2
    )
    model = transformers.AutoModel.from_config(config, attn_implementation="fastrope")
    with FakeTensorMode(allow_non_fake_inputs=True):
        ids = torch.ones(2, TOKENS, dtype=torch.long)
        assert model(ids, attention_mask=ids)[0].shape == (2, TOKENS, 8)
