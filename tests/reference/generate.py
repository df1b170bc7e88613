"""Writes the files in data/ that test_reference.cpp checks the library against.

Every rotation, mask, bias and attention here is a function of PyTorch, of Hugging Face transformers
or of ONNX's reference. To regenerate: pip install onnx torch transformers, then run this file.
"""

import itertools
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
from onnx import helper
from onnx.reference import ReferenceEvaluator
from torch.nn.functional import scaled_dot_product_attention
from transformers import Gemma4TextConfig, GPTNeoXConfig, T5Config, masking_utils
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS
from transformers.models.bloom import modeling_bloom as bloom
from transformers.models.deepseek_v3 import modeling_deepseek_v3 as deepseek_v3
from transformers.models.gemma2 import modeling_gemma2 as gemma2
from transformers.models.gemma4 import modeling_gemma4 as gemma4
from transformers.models.glm import modeling_glm as glm
from transformers.models.glm4_moe import modeling_glm4_moe as glm4_moe
from transformers.models.gpt_neox import modeling_gpt_neox as neox
from transformers.models.gpt_oss import modeling_gpt_oss as gpt_oss
from transformers.models.gptj import modeling_gptj as gptj
from transformers.models.hunyuan_v1_dense import modeling_hunyuan_v1_dense as hunyuan
from transformers.models.llama import modeling_llama as llama
from transformers.models.nanochat import modeling_nanochat as nanochat
from transformers.models.phimoe import modeling_phimoe as phimoe
from transformers.models.t5 import modeling_t5 as t5

DATA = Path(__file__).parent / "data"
BATCH, HEADS, KEY_HEADS, M, N, D, DV = 2, 6, 2, 20, 150, 16, 4
KEY_LENGTHS = (N, 101)
RANDOM = np.random.default_rng(0)


def save(name, array, dtype=np.float32):
    np.save(DATA / f"{name}.npy", np.ascontiguousarray(array, dtype=dtype))


def stored(name, array):
    """An input, rounded to float16 to halve its file."""
    save(name, array, np.float16)
    return torch.from_numpy(array.astype(np.float16)).float()


def config(head_dim=D, max_position_embeddings=4096, **rope):
    result = GPTNeoXConfig(
        hidden_size=HEADS * head_dim,
        num_attention_heads=HEADS,
        max_position_embeddings=max_position_embeddings,
    )
    defaults = {"rope_type": "default", "rope_theta": 10000.0, "partial_rotary_factor": 1.0}
    result.rope_parameters = defaults | rope
    return result


def newest(lengths=(N, N)):
    return torch.stack([torch.arange(length - M, length) for length in lengths])


def rotated(q, k, model=llama, query_positions=None, key_positions=None, **rope):
    """One table for queries and keys, so that a scaling sees the whole sequence's length."""
    query_positions = newest() if query_positions is None else query_positions
    key_positions = torch.arange(N).expand(BATCH, N) if key_positions is None else key_positions
    embedding = neox.GPTNeoXRotaryEmbedding(config(**rope))
    cos, sin = embedding(q, torch.cat([query_positions, key_positions], dim=1))
    return (
        model.apply_rotary_pos_emb(q, q, cos[:, :M], sin[:, :M])[0],
        model.apply_rotary_pos_emb(k, k, cos[:, M:], sin[:, M:])[0],
    )


def rotated_as_gptj(tokens):
    table = gptj.create_sinusoidal_positions(N, D)[None, -tokens.shape[2] :]
    return gptj.apply_rotary_pos_emb(tokens.transpose(1, 2), *table.chunk(2, -1)).transpose(1, 2)


def visible(rule=masking_utils.causal_mask_function, lengths=(N, N)):
    entries = [
        masking_utils.sdpa_mask(
            batch_size=1,
            q_length=M,
            kv_length=N,
            q_offset=length - M,
            mask_function=rule,
            attention_mask=torch.arange(N)[None] < length,
            allow_is_causal_skip=False,
        )
        for length in lengths
    ]
    return torch.cat(entries)


def sliding(window, lengths=(N, N)):
    return visible(masking_utils.sliding_window_causal_mask_function(window), lengths)


def additive(mask):
    return torch.where(mask, 0.0, -torch.inf)


def alibi(heads):
    return bloom.build_alibi_tensor(torch.ones(1, N), heads, torch.float32)[None]


def t5_bias(buckets, decoder):
    settings = T5Config(num_heads=HEADS, is_decoder=decoder, relative_attention_max_distance=128)
    layer = t5.T5Attention(settings, has_relative_attention_bias=True, layer_idx=0)
    layer.relative_attention_bias.weight.copy_(buckets)
    return layer.compute_bias(M, N, past_seen_tokens=N - M)


def model_rotations(q, k, longrope):
    """Q and K as rotated by each model that has a rule of its own."""
    everywhere = torch.arange(N)[None]

    def both(rotate, cos, sin):
        return rotate(q, cos[:, -M:], sin[:, -M:]), rotate(k, cos, sin)

    def by_model(model, embedding, **rope):
        settings = config(**rope)
        settings.head_dim = D
        tables = embedding(settings)(q, everywhere)
        return both(lambda x, cos, sin: model.apply_rotary_pos_emb(x, x, cos, sin)[0], *tables)

    yield "glm4_moe", by_model(glm4_moe, glm4_moe.Glm4MoeRotaryEmbedding, partial_rotary_factor=0.5)
    yield "nanochat", by_model(nanochat, nanochat.NanoChatRotaryEmbedding)
    alpha = {"rope_type": "dynamic", "alpha": 1000.0, "factor": 2.0, "max_position_embeddings": 64}
    yield "hunyuan", by_model(hunyuan, hunyuan.HunYuanDenseV1RotaryEmbedding, **alpha)
    for name, context in (("phimoe_short", N), ("phimoe_long", N - 1)):
        rope = longrope | {"factor": 8.0, "original_max_position_embeddings": context}
        rope |= {"short_mscale": 1.1, "long_mscale": 1.25}
        yield name, by_model(phimoe, phimoe.PhimoeRotaryEmbedding, **rope)

    proportional = {"rope_type": "proportional", "partial_rotary_factor": 0.3, "factor": 2.0}
    settings = Gemma4TextConfig(
        num_hidden_layers=1,
        layer_types=["full_attention"],
        global_head_dim=D,
        rope_parameters={"full_attention": proportional | {"rope_theta": 10000.0}},
    )
    tables = gemma4.Gemma4TextRotaryEmbedding(settings)(q, everywhere, "full_attention")
    yield "gemma4", both(gemma4.apply_rotary_pos_emb, *tables)

    def last_half(x, cos, sin):
        still, turning = x.chunk(2, -1)
        turned, _ = deepseek_v3.apply_rotary_pos_emb_interleave(turning, turning, cos, sin)
        return torch.cat([still, turned], -1)

    tables = deepseek_v3.DeepseekV3RotaryEmbedding(config(D // 2))(q, everywhere)
    yield "deepseek_v3", both(last_half, *tables)


def onnx_operator(name, inputs, **attributes):
    """The first output of one node. An input of None is left out."""
    names = ["" if tensor is None else f"input_{at}" for at, tensor in enumerate(inputs)]
    feeds = {key: tensor.numpy() for key, tensor in zip(names, inputs, strict=True) if key}
    node = helper.make_node(name, names, ["output"], **attributes)
    untyped = helper.make_empty_tensor_value_info
    graph = helper.make_graph([node], name, [untyped(key) for key in feeds], [untyped("output")])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 25)])
    return torch.from_numpy(ReferenceEvaluator(model).run(None, feeds)[0])


def onnx_cases(q, k, v, positions, keep, bias):
    def embedded(size=0, interleaved=0):
        embedding = neox.GPTNeoXRotaryEmbedding(config(size or D))
        caches = [table[0].chunk(2, -1)[0] for table in embedding(q, torch.arange(200)[None])]
        attributes = {"rotary_embedding_dim": size, "interleaved": interleaved}
        return [
            onnx_operator("RotaryEmbedding", [x, *caches, ids], **attributes)
            for x, ids in ((q, positions[:, -M:]), (k, positions))
        ]

    def attention(*inputs, **attributes):
        return onnx_operator("Attention", inputs, **attributes)

    yield "onnx_no_cache", attention(*embedded(8, 1), v, is_causal=1, scale=0.4, softcap=3.0)
    queries, keys = embedded()
    (past_k, new_k), (past_v, new_v) = keys.split(120, 2), v.split(120, 2)
    window = {"left_window_size": 9, "right_window_size": 2}
    yield "onnx_past", attention(queries, new_k, new_v, bias, past_k, past_v, **window)
    lengths = torch.tensor(KEY_LENGTHS)
    yield "onnx_nonpad", attention(queries, keys, v, keep, None, None, lengths, is_causal=1)


def attention_cases():
    q = stored("q", 2 * RANDOM.standard_normal((BATCH, HEADS, M, D)))
    k = stored("k", RANDOM.standard_normal((BATCH, KEY_HEADS, N, D)))
    v = stored("v", RANDOM.standard_normal((BATCH, KEY_HEADS, N, DV)))
    keep = RANDOM.random((BATCH, 1, M, N)) < 0.6
    keep[1, 0, 3] = False
    keep = stored("mask", keep).bool()
    bias = RANDOM.standard_normal((1, 1, M, N))
    bias = stored("additive_mask", np.where(RANDOM.random(bias.shape) < 0.2, -np.inf, bias))
    buckets = stored("t5_buckets", RANDOM.standard_normal((32, HEADS)))
    sinks = stored("sink_logits", RANDOM.uniform(2, 8, HEADS))
    positions = stored("positions", RANDOM.integers(0, 200, (BATCH, N))).long()
    short_factor = stored("short_factor", np.linspace(1, 2, D // 2)).tolist()
    long_factor = stored("long_factor", np.linspace(1, 30, D // 2)).tolist()
    layer = SimpleNamespace(num_key_value_groups=HEADS // KEY_HEADS, training=False, sinks=sinks)
    causal = visible()
    plain = rotated(q, k)
    save("rotated_k", plain[1])

    def sdpa(pair, mask=causal, **options):
        return scaled_dot_product_attention(*pair, v, mask, enable_gqa=True, **options)

    def eager(model, pair, mask, **options):
        output, _ = model.eager_attention_forward(layer, *pair, v, mask, scaling=0.25, **options)
        return output.transpose(1, 2)

    yield "half_split", sdpa(plain, None)
    yield "causal", sdpa(plain)
    top_left = rotated(q, k, query_positions=newest((M, M)))
    yield "top_left", sdpa(top_left, None, is_causal=True)
    yield "interleaved", sdpa((rotated_as_gptj(q), rotated_as_gptj(k)))
    yield "partial_half_split", sdpa(rotated(q, k, neox, partial_rotary_factor=0.25))
    yield "partial_interleaved", sdpa(rotated(q, k, glm, partial_rotary_factor=0.5))
    yield "positions", sdpa(rotated(q, k, llama, positions[:, -M:], positions))

    yarn = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 1024}
    longrope = {"rope_type": "longrope", "short_factor": short_factor, "long_factor": long_factor}
    scalings = {
        "linear": {"rope_type": "linear", "factor": 4.0},
        "dynamic": {"rope_type": "dynamic", "factor": 2.0, "max_position_embeddings": 64},
        "yarn": yarn,
        "yarn_mscale": yarn | {"mscale": 1.0, "mscale_all_dim": 0.5, "truncate": False},
        "llama3": {
            "rope_type": "llama3",
            "factor": 8.0,
            "original_max_position_embeddings": 128,
            "low_freq_factor": 1.0,
            "high_freq_factor": 4.0,
        },
        "longrope_short": longrope | {"factor": 8.0, "original_max_position_embeddings": N},
        "longrope_long": longrope | {"factor": 8.0, "original_max_position_embeddings": N - 1},
        "supplied": {"rope_type": "proportional", "partial_rotary_factor": 0.5},
    }
    for name, rope in scalings.items():
        yield name, sdpa(rotated(q, k, **rope))
    save("frequencies", ROPE_INIT_FUNCTIONS["proportional"](config(**scalings["supplied"]))[0])
    for name, pair in model_rotations(q, k, longrope):
        yield name, sdpa(pair)
    yield from onnx_cases(q, k, v, positions, keep, bias)

    padded = {"query_positions": newest(KEY_LENGTHS)}
    everything = masking_utils.bidirectional_mask_function
    both_ways = masking_utils.sliding_window_bidirectional_mask_function(7)
    band = torch.ones(M, N, dtype=torch.bool).tril(N - M + 3).triu(N - M - 40)
    yield "key_lengths", sdpa(rotated(q, k, **padded), visible(everything, KEY_LENGTHS))
    yield "sliding_window", sdpa(plain, sliding(8))
    yield "both_windows", sdpa(plain, visible(both_ways))
    yield "uneven_windows", sdpa(plain, band)
    yield "boolean", sdpa(plain, keep)
    yield "additive", sdpa(plain, bias)
    yield "alibi_4", sdpa((q[:, :4], k), alibi(4) + additive(causal))
    yield "alibi_6", sdpa((q, k), alibi(6) + additive(causal))
    yield "t5_encoder", sdpa((q, k), t5_bias(buckets, False), scale=1.0)
    yield "t5_decoder", sdpa((q, k), t5_bias(buckets, True) + additive(causal), scale=1.0)
    yield "soft_cap", eager(gemma2, plain, additive(causal), softcap=3.0)
    yield "sinks", eager(gpt_oss, plain, additive(causal))

    partial = yarn | {"partial_rotary_factor": 0.5, "attention_factor": 1.25}
    mask = additive(sliding(30, KEY_LENGTHS)) + alibi(HEADS) + bias
    pair = rotated(q, k, glm, **padded, **partial)
    yield "capped_combination", eager(gemma2, pair, mask, softcap=3.0)
    mask = additive(sliding(110) & keep) + t5_bias(buckets, True)
    pair = rotated(q, k, llama, positions[:, -M:], positions, **yarn)
    yield "sink_combination", eager(gpt_oss, pair, mask)

    # PyTorch's fused kernel returns the log-sum-exp. It wants values as wide as the keys.
    keys = llama.repeat_kv(plain[1], HEADS // KEY_HEADS)
    fused = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu
    save("log_sum_exp", fused(plain[0], keys, keys, attn_mask=additive(causal))[1][..., None])


def save_long_context_scalings():
    """Scalings at the sizes of real models: the frequencies, then the attention factor."""
    yarn = {"rope_type": "yarn", "original_max_position_embeddings": 4096}
    scalings = {
        "dynamic": {"rope_type": "dynamic", "factor": 2.0},
        "yarn": yarn | {"factor": 40.0, "mscale": 0.707, "mscale_all_dim": 0.707},
        "yarn_untruncated": yarn | {"rope_theta": 150000.0, "factor": 32.0, "truncate": False},
        "yarn_betas": yarn | {"rope_theta": 100.0, "factor": 8.0, "beta_fast": 8, "beta_slow": 2},
        "llama3": {
            "rope_type": "llama3",
            "rope_theta": 500000.0,
            "factor": 8.0,
            "original_max_position_embeddings": 8192,
            "low_freq_factor": 1.0,
            "high_freq_factor": 4.0,
        },
    }
    for name, rope in scalings.items():
        initialise = ROPE_INIT_FUNCTIONS[rope["rope_type"]]
        frequencies, attention_factor = initialise(config(128, **rope), seq_len=10000)
        save(f"rotary_{name}", [*frequencies.tolist(), attention_factor])


def main():
    DATA.mkdir(exist_ok=True)
    torch.set_grad_enabled(False)
    outputs = dict(attention_cases())
    # A case that another one could pass would say nothing about its own option.
    for first, second in itertools.combinations(outputs, 2):
        distance = (outputs[first][:, :4] - outputs[second][:, :4]).abs().max()
        assert distance > 0.01, (first, second, distance)
    for name, output in outputs.items():
        save(f"output_{name}", output)
    save_long_context_scalings()
    lines = [f"{name}=={version(name)}\n" for name in ("numpy", "torch", "transformers")]
    (DATA / "versions.txt").write_text("".join(lines))
    (DATA / "onnx_version.txt").write_text(f"onnx=={version('onnx')}\n")


if __name__ == "__main__":
    main()
