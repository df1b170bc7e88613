"""Writes the files in data/ that test_serving_reference.cpp checks the library against.

The rotations are those of Hugging Face transformers, and the blocks those of the gguf package. To
regenerate: pip install gguf torch transformers, then run this file.
"""

from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from gguf import GGMLQuantizationType, quants
from torch.nn.functional import scaled_dot_product_attention
from transformers.models.qwen2_vl import configuration_qwen2_vl as qwen2_config
from transformers.models.qwen2_vl import modeling_qwen2_vl as qwen2
from transformers.models.qwen3_vl import configuration_qwen3_vl as qwen3_config
from transformers.models.qwen3_vl import modeling_qwen3_vl as qwen3

DATA = Path(__file__).parent / "data"
BATCH, HEADS, TOKENS, D = 2, 2, 12, 32
RANDOM = np.random.default_rng(0)


def save(name, array, dtype=np.float32):
    np.save(DATA / f"{name}.npy", np.ascontiguousarray(array, dtype=dtype))


def save_axes():
    """Self-attention of one tensor, which serves as Q, K and V."""
    tokens = (0.6 * RANDOM.normal(size=(BATCH, HEADS, TOKENS, D))).astype(np.float16)
    save("axes_tokens", tokens, np.float16)
    x = torch.from_numpy(tokens).float()
    ids = torch.from_numpy(RANDOM.integers(0, 90, size=(3, BATCH, TOKENS)))
    save("axes_positions", ids.reshape(-1, 1))

    for name, model, text_config, embedding, sections in (
        ("qwen2_vl", qwen2, qwen2_config.Qwen2VLTextConfig, "Qwen2VLRotaryEmbedding", [4, 6, 6]),
        (
            "qwen3_vl",
            qwen3,
            qwen3_config.Qwen3VLTextConfig,
            "Qwen3VLTextRotaryEmbedding",
            [8, 5, 3],
        ),
    ):
        config = text_config(hidden_size=HEADS * D, num_attention_heads=HEADS, head_dim=D)
        config.rope_parameters = {"rope_type": "default", "rope_theta": 100.0}
        config.rope_parameters["mrope_section"] = sections
        q, k = model.apply_rotary_pos_emb(x, x, *getattr(model, embedding)(config)(x, ids))
        save(f"output_{name}", scaled_dot_product_attention(q, k, x))

    config = qwen2_config.Qwen2VLVisionConfig(embed_dim=HEADS * D, num_heads=HEADS)
    cos, sin = qwen2.Qwen2VLVisionRotaryEmbedding(config)(x, ids[:2].reshape(2, -1).T)
    patches = x.transpose(1, 2).reshape(-1, HEADS, D)
    turned = qwen2.apply_rotary_pos_emb_vision(patches, patches, cos, sin)[0]
    q = turned.reshape(BATCH, TOKENS, HEADS, D).transpose(1, 2)
    save("output_qwen2_vl_vision", scaled_dot_product_attention(q, q, x))


def save_q8_0():
    numbers = RANDOM.normal(size=(12, 64)) * 10.0 ** np.arange(-7, 5)[:, None]
    numbers[0, :32] = 0
    numbers[6, :32] = [127, *(np.arange(31) - 15.5)]  # every entry is a tie
    numbers = numbers.astype(np.float32)
    blocks = quants.quantize(numbers, GGMLQuantizationType.Q8_0)
    save("q8_0_numbers", numbers)
    save("q8_0_bytes", blocks, np.float16)
    save("q8_0_stored", quants.dequantize(blocks, GGMLQuantizationType.Q8_0))


if __name__ == "__main__":
    save_axes()
    save_q8_0()
    lines = [f"{name}=={version(name)}\n" for name in ("gguf", "torch", "transformers")]
    (DATA / "serving_versions.txt").write_text("".join(lines))
