"""Tiny random models of transformers, with fastrope against their own `eager` attention."""

import importlib
import inspect
import sys

import fastrope
import fastrope.transformers
import pytest
import torch
import transformers
from fastrope.transformers import record_layers, set_tolerance

pytestmark = pytest.mark.filterwarnings("ignore::fastrope.FallbackWarning")

TOKENS = 21
needs_version_5 = pytest.mark.skipif(
    transformers.__version__.startswith("4."), reason="The model has its own attention and masks."
)
# Weights this large make attention far from an average, and bring the soft cap into play.
SMALL = {"vocab_size": 64, "hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2}
SMALL |= {"num_attention_heads": 4, "initializer_range": 0.3}
SMALL |= {"pad_token_id": 0, "bos_token_id": None, "eos_token_id": None}
GROUPED = SMALL | {"num_key_value_heads": 2, "head_dim": 8}
EXPERTS = {"num_local_experts": 2, "num_experts_per_tok": 2}
DECODERS = {
    "llama": GROUPED,
    "mistral": GROUPED | {"sliding_window": 5},
    "gemma2": GROUPED
    | {"sliding_window": 5, "attn_logit_softcapping": 2.0, "query_pre_attn_scalar": 3},
    "gpt_oss": GROUPED | EXPERTS | {"sliding_window": 5},
    "llama4_text": GROUPED | EXPERTS | {"attention_chunk_size": 6, "intermediate_size_mlp": 32},
    "doge": GROUPED,  # Computes with its mask.
    "gpt2": SMALL
    | {"attn_pdrop": 0.0, "resid_pdrop": 0.0, "embd_pdrop": 0.0}
    | {"scale_attn_by_inverse_layer_idx": True},
}
ENCODERS = {
    "bert": SMALL,
    "modernbert": SMALL | {"local_attention": 6, "cls_token_id": 1, "sep_token_id": 2},
}


def build(name, **changes):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(name, **(DECODERS | ENCODERS)[name] | changes)
    auto = transformers.AutoModelForCausalLM if name in DECODERS else transformers.AutoModel
    model = auto.from_config(config, attn_implementation="fastrope").eval()
    for key, parameter in model.named_parameters():
        if name == "modernbert" and "Wo" in key:
            torch.nn.init.normal_(parameter, std=0.3)
    return model


def batch(padding="left"):
    ids = torch.randint(1, 64, (3, TOKENS), generator=torch.Generator().manual_seed(1))
    mask = torch.ones_like(ids)
    if padding != "none":
        mask[1, :3] = mask[2, :13] = 0
    return {"input_ids": ids, "attention_mask": mask.flip(1) if padding == "right" else mask}


def under(name, model, run):
    model.set_attn_implementation(name)
    try:
        return run()
    finally:
        model.set_attn_implementation("fastrope")


def averaging(module, query, *arguments, **others):
    return fastrope.transformers._attend(module, 0 * query, *arguments, **others)


transformers.AttentionInterface.register("averaging", averaging)
transformers.AttentionMaskInterface.register("averaging", fastrope.transformers.make_mask)


def check(model, run):
    """`run` gives the same under fastrope as under `eager`, and plain averaging does not."""
    with record_layers(model) as layers:
        ours = run()
    assert any(call.reports for calls in layers.values() for call in calls)
    theirs = under("eager", model, run)
    size = theirs.abs().max()
    assert (ours - theirs).abs().max() < 1e-4 * size
    assert (under("averaging", model, run) - theirs).abs().max() > 2e-2 * size


@pytest.fixture
def calls(monkeypatch):
    """The keys and the options of each call to fastrope."""
    seen = []

    def spy(q, k, v, options, dropout, attend=fastrope._stand_in.attend):
        seen.append(options | {"k": k})
        return attend(q, k, v, options, dropout)

    monkeypatch.setattr(fastrope._stand_in, "attend", spy)
    return seen


@pytest.mark.parametrize("padding", ["none", "left", "right"])
@pytest.mark.parametrize(
    "name", [*DECODERS, *(pytest.param(x, marks=needs_version_5) for x in ENCODERS)]
)
@torch.no_grad()
def test_forward(name, padding):
    model, inputs = build(name), batch(padding)
    check(model, lambda: model(**inputs)[0][inputs["attention_mask"] == 1])


@pytest.mark.parametrize(
    "settings",
    [{}, {"cache_implementation": "static"}, {"prefill_chunk_size": 8}, {"num_beams": 2}],
    ids=str,
)
@pytest.mark.parametrize("padding", ["none", "left"])
@pytest.mark.parametrize("name", ["llama", "gemma2", "llama4_text"])
def test_generation(name, padding, settings):
    model = build(name)
    settings = settings | {"output_logits": True, "return_dict_in_generate": True}
    inputs = batch(padding) | {"max_new_tokens": 3}
    check(model, lambda: torch.stack(model.generate(**inputs, **settings).logits))


@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize("name", ["llama", "gemma2", "gpt_oss", "gpt2"])
def test_gradients(name, checkpointing):
    model, inputs = build(name).train(), batch("right")
    if checkpointing:
        newer = getattr(model, "activation_checkpointing_enable", None)
        (newer or model.gradient_checkpointing_enable)()
    labels = inputs["input_ids"].masked_fill(inputs["attention_mask"] == 0, -100)
    parameters = [x for key, x in model.named_parameters() if "attn." in key]

    def gradients():
        model.zero_grad()
        model(**inputs, labels=labels, use_cache=False).loss.backward()
        return torch.cat([x.grad.flatten() for x in parameters])

    check(model, gradients)


@torch.no_grad()
def test_windows_and_padding_need_no_square_mask(calls):
    build("gemma2")(**batch())
    assert [call.get("left_window") for call in calls] == [4, None]
    for call in calls:
        assert call["causal"]
        assert call["mask"].shape == (3, 1, 1, TOKENS)
        assert call["k"].shape[1] == 2
    build("llama")(**batch("none"))
    assert not {"mask", "additive_mask"} & set(calls[-1])


def test_a_static_cache_needs_no_square_mask_and_its_empty_slots_are_not_read(calls):
    model = build("llama", num_hidden_layers=1)
    model.generate(**batch("none"), max_new_tokens=4, cache_implementation="static")
    prompt, step = calls[:2]
    assert (prompt["causal"], prompt["query_offset"]) == (True, 0)
    assert "additive_mask" not in prompt
    assert "mask" not in prompt or prompt["mask"].shape[2] == 1
    assert (step["additive_mask"][..., TOKENS + 1 :] == -torch.inf).all()
    assert step["additive_mask"].shape[3] > TOKENS + 1


@pytest.mark.parametrize("name", ["llama", "mistral"])
@torch.no_grad()
def test_packed_sequences_do_not_see_each_other(name):
    model, ids = build(name), batch()["input_ids"][:1]
    positions = torch.cat([torch.arange(9), torch.arange(TOKENS - 9)])[None]
    packed = {"position_ids": positions, "cu_seq_lens_q": torch.tensor([0, 9, TOKENS])}
    together = model(ids, **packed, use_cache=False).logits
    torch.testing.assert_close(together[:, 9:], model(ids[:, 9:]).logits, atol=1e-4, rtol=0)
    parameters = inspect.signature(model.forward).parameters
    keyword = "cache" if "cache" in parameters else "past_key_values"
    for cache in transformers.DynamicCache, transformers.StaticCache:
        sizes = {"max_cache_len": 32} if cache is transformers.StaticCache else {}
        with pytest.raises(fastrope.InvalidArgument, match="cu_seq_lens_q has sequences"):
            model(ids, **packed, **{keyword: cache(config=model.config, **sizes)})
    with pytest.raises(fastrope.InvalidArgument, match="cu_seq_lens_q has sequences"):
        model(ids, **packed, attention_mask=torch.zeros(1, 1, TOKENS, TOKENS))
    model(batch()["input_ids"], cu_seq_lens_q=TOKENS * torch.arange(4))  # A sequence an entry.


@torch.no_grad()
def test_custom_masks():
    model, ids = build("llama"), batch()["input_ids"]
    visible = (torch.rand(3, 1, TOKENS, TOKENS) < 0.5) | torch.eye(TOKENS, dtype=torch.bool)
    additive = torch.where(visible, 0, torch.finfo(torch.float32).min)
    check(model, lambda: model(ids, attention_mask=additive).logits)
    by_booleans, by_terms = (model(ids, attention_mask=x).logits for x in (visible, additive))
    torch.testing.assert_close(by_booleans, by_terms, atol=1e-4, rtol=0)


@torch.no_grad()
def test_a_decoder_that_leaves_its_causality_to_eager():
    """In older versions of transformers, this one's mask is only a row of padding."""
    config = transformers.DecisionTransformerConfig(hidden_size=32, n_layer=1)
    config._attn_implementation = "fastrope"
    model = transformers.DecisionTransformerGPT2Model(config).eval()
    for parameter in model.parameters():
        parameter.normal_(std=0.5)
    inputs = {"attention_mask": batch("right")["attention_mask"]}
    inputs["inputs_embeds"] = torch.randn(3, TOKENS, 32)
    check(model, lambda: model(**inputs, use_cache=False)[0])


def test_a_layer_that_is_called_without_a_mask_stays_causal(calls):
    model, states = build("llama").model, torch.randn(1, TOKENS, 32)
    turns = model.rotary_emb(states, torch.arange(TOKENS)[None])
    model.layers[0].self_attn(states, position_embeddings=turns, attention_mask=None)
    assert calls[0]["causal"]


@needs_version_5
def test_encoder_and_decoder_with_a_position_bias():
    torch.manual_seed(0)
    sizes = {"vocab_size": 64, "d_model": 32, "d_kv": 8, "d_ff": 32, "num_layers": 1}
    inputs = batch("right") | {"decoder_input_ids": batch()["input_ids"][:, :7]}
    ours, theirs = (
        transformers.AutoModel.from_config(
            transformers.T5Config(**sizes), attn_implementation=name
        ).eval()
        for name in ("fastrope", "eager")
    )
    theirs.load_state_dict(ours.state_dict())
    with torch.no_grad(), record_layers(ours) as layers:
        torch.testing.assert_close(ours(**inputs)[0], theirs(**inputs)[0], atol=1e-4, rtol=0)
    assert len(layers) == 3
    with record_layers(ours) as layers:
        for model in ours, theirs:
            model(**inputs)[0][..., 0].sum().backward()
    assert "needs a gradient" in next(iter(layers.values()))[0].fallback
    for own, other in zip(ours.parameters(), theirs.parameters(), strict=True):
        torch.testing.assert_close(own.grad, other.grad, atol=1e-3, rtol=1e-3)


@needs_version_5
def test_windows_of_an_image_run_with_and_without_a_gradient():
    torch.manual_seed(0)
    sizes = {"image_size": 16, "patch_size": 2, "embed_dim": 16, "window_size": 4}
    config = transformers.SwinConfig(**sizes, depths=[2], num_heads=[2], initializer_range=0.3)
    model = transformers.AutoModel.from_config(config, attn_implementation="fastrope").eval()
    images = torch.randn(2, 3, 16, 16)
    with torch.no_grad():
        check(model, lambda: model(images)[0])
    tables = [x for name, x in model.named_parameters() if "bias_table" in name]

    def gradients():
        return torch.autograd.grad(model(images)[0][..., 0].sum(), tables)

    found = gradients()
    torch.testing.assert_close(found, under("eager", model, gradients), atol=1e-3, rtol=1e-3)
    assert all(x.abs().max() > 0.1 for x in found)


@needs_version_5
def test_bert_trains_with_its_default_dropout():
    torch.manual_seed(0)
    config = transformers.BertConfig(**SMALL | {"initializer_range": 0.02})
    model = transformers.AutoModelForMaskedLM.from_config(config, attn_implementation="fastrope")
    assert model.training and config.attention_probs_dropout_prob > 0
    inputs, optimiser, losses = batch("right"), torch.optim.Adam(model.parameters(), 1e-2), []
    for _ in range(20):
        loss = model(**inputs, labels=inputs["input_ids"]).loss
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 2


@pytest.mark.parametrize(
    "name", ["llama", "mistral", "gemma2", "gpt_oss", pytest.param("bert", marks=needs_version_5)]
)
def test_dropout_goes_to_pytorch_with_every_option(name):
    setting = "attention_probs_dropout_prob" if name == "bert" else "attention_dropout"
    model, inputs = build(name, **{setting: 0.25}).train(), batch("right")

    def run():
        torch.manual_seed(2)  # Both then drop the same weights.
        return model(**inputs)[0][inputs["attention_mask"].bool()]

    with record_layers(model) as layers:
        ours = run()
    assert {call.fallback for calls in layers.values() for call in calls} == {"dropout is not 0"}
    torch.testing.assert_close(ours, under("eager", model, run), atol=1e-3, rtol=0)
    assert (ours - model.eval()(**inputs)[0][inputs["attention_mask"].bool()]).abs().max() > 0.1


@pytest.mark.filterwarnings("ignore::fastrope.FallbackWarning")
@torch.no_grad()
def test_a_head_past_the_limits_goes_to_pytorch():
    sizes = {"num_attention_heads": 1, "num_key_value_heads": 1, "num_hidden_layers": 1}
    model, ids = build("llama", head_dim=2**16 + 2, **sizes), torch.tensor([[1, 2, 3]])
    with fastrope.record_reports() as calls:
        ours = model(ids).logits
    assert [call.fallback for call in calls] == ["a size is past fastrope's limits"]
    torch.testing.assert_close(ours, under("sdpa", model, lambda: model(ids).logits))


def test_nan_is_passed_on():
    model = build("llama")
    with torch.no_grad():
        model.model.layers[0].self_attn.v_proj.weight[0, 0] = torch.nan
    assert model(**batch("none")).logits.isnan().all()


@torch.no_grad()
def test_bfloat16():
    model, inputs = build("llama", num_hidden_layers=1).bfloat16(), batch("none")
    ours = model(**inputs).logits
    theirs, averaged = (under(x, model, lambda: model(**inputs)[0]) for x in ("sdpa", "averaging"))
    assert ours.dtype == torch.bfloat16
    assert (ours - theirs).abs().max() < 0.05 * (averaged - theirs).abs().max()


def test_a_compiled_forward_pass_generates_with_a_static_cache():
    model = build("llama", num_hidden_layers=1)
    settings = {"cache_implementation": "static", "max_new_tokens": 4}
    settings |= {"output_logits": True, "return_dict_in_generate": True}
    expected = under("eager", model, lambda: model.generate(**batch(), **settings).logits)
    graphs = []
    model.forward = torch.compile(
        model.forward, fullgraph=True, dynamic=False, backend=lambda x, _: graphs.append(x) or x
    )
    found = model.generate(**batch(), **settings).logits
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    assert len(graphs) == 2  # The prompt, and all steps.


@torch.no_grad()
def test_compiles_as_one_graph():
    model, inputs = build("mistral", num_hidden_layers=1), batch()
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    inputs["cu_seq_lens_q"] = TOKENS * torch.arange(4)
    torch.testing.assert_close(compiled(**inputs).logits, model(**inputs).logits)
    inputs["cu_seq_lens_q"] = torch.tensor([0, 9, TOKENS, 3 * TOKENS])
    with pytest.raises(RuntimeError, match="cu_seq_lens_q has sequences"):
        compiled(**inputs)


@torch.no_grad()
@pytest.mark.parametrize("is_relative", [False, True])
def test_a_tolerance_reaches_its_layer_and_holds(is_relative):
    model = build("llama", head_dim=4, initializer_range=0.05, max_position_embeddings=8192)
    ids = torch.randint(1, 64, (1, 8192))
    outputs = []
    last = model.model.layers[1]
    last.self_attn.o_proj.register_forward_pre_hook(lambda _, inputs: outputs.append(inputs[0]))
    values = []
    last.self_attn.v_proj.register_forward_hook(lambda *arguments: values.append(arguments[-1]))
    model(ids)
    relative = {"relative_tolerance": 1e-3 / float(values[0].abs().max())}
    set_tolerance(last, **relative) if is_relative else set_tolerance(last, 1e-3)
    with record_layers(model) as layers:
        model(ids)
    under("averaging", model, lambda: model(ids))
    (first,), (second,) = (layers[f"model.layers.{at}.self_attn"] for at in (0, 1))
    assert [report.method for report in first.reports] == ["tiled"] * 4
    assert [report.method for report in second.reports] == ["low_rank"] * 4
    exact, approximate, averaged = outputs
    bound = max(report.error_bound for report in second.reports)
    assert 0 < (approximate - exact).abs().max() <= bound <= 1e-3
    assert (averaged - exact).abs().max() > 1e-2


def test_records_each_step_of_its_own_model_until_the_block_ends():
    model, other = build("llama"), build("llama")
    with record_layers(model) as layers:
        model.generate(**batch(), max_new_tokens=3)
        other(**batch())
    model(**batch())
    assert [[len(call.reports) for call in calls] for calls in layers.values()] == [[12] * 3] * 2


def test_refusals():
    model = build("llama")
    with pytest.raises(fastrope.InvalidArgument, match="output_attentions is True"):
        model(**batch(), output_attentions=True)
    with pytest.raises(fastrope.InvalidArgument, match="indices is given"):
        model(**batch(), indices=torch.zeros(1))
    for tolerance in -1, float("nan"), float("inf"):
        with pytest.raises(fastrope.InvalidArgument, match=f"tolerance is {tolerance}"):
            set_tolerance(model, tolerance)
        with pytest.raises(fastrope.InvalidArgument, match=f"relative_tolerance is {tolerance}"):
            set_tolerance(model, relative_tolerance=tolerance)
    with pytest.raises(TypeError, match="tolerance is 'small'"):
        set_tolerance(model, "small")
    with pytest.raises(fastrope.InvalidArgument, match="model is a LlamaMLP"):
        set_tolerance(model.model.layers[0].mlp, 0.1)
    with pytest.raises(fastrope.InvalidArgument, match='is "sdpa"; it must be "fastrope"'):
        under("sdpa", model, lambda: set_tolerance(model, 0.1))


@needs_version_5
def test_a_model_with_its_own_attention_is_refused():
    config = transformers.BloomConfig(vocab_size=64, hidden_size=16, n_layer=1, n_head=2)
    model = transformers.AutoModel.from_config(config, attn_implementation="fastrope")
    with pytest.raises(fastrope.InvalidArgument, match="BloomAttention does not use"):
        model(**batch())


def test_an_old_transformers_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(sys.modules["transformers"], "__version__", "4.56.2")
    for name in "fastrope.transformers", "fastrope._transformers_masks":
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(ImportError, match=r"transformers is version 4\.56\.2; it must be 4\.57"):
        importlib.import_module("fastrope.transformers")
