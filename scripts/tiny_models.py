"""Tiny random models of transformers' architectures, and inputs for them.

No one recipe fits all architectures. So there are a few for the sizes and a few for the inputs, and
an architecture gets the first pair on which its `eager` attention runs.
"""

import copy
import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
import transformers
from transformers.models.auto import modeling_auto

TOKENS = 12
MOST_PARAMETERS = 30_000_000

# Each rule gives the size of the settings whose whole name it matches. The first match counts.
COUNTS = {
    r"num_kv_shared_layers": 2,
    r"(\w+_)?(num|n)_(\w+_)?layers?|(en|de)coder_layers|depth|layers": 2,
    r"(\w+_)?(num|n)_(routed_|local_)?experts": 4,
    r"num_experts_per_tok(en)?|moe_topk|moe_k|top_k_experts": 2,
    r"n_group|topk_group|first_k_dense_replace|n_shared_experts": 1,
    r"sliding_window(_size)?|attention_chunk_size|local_attention": 6,
    r"(\w+_)?vocab_size(_per_layer_input)?": 128,
    r"(\w+_)?(intermediate_size(_mlp)?|ffn_dim|ffn_hidden_size)|d_ff|dff|mlp_dim|n_inner": 32,
    r"out_hidden_size|num_position_embeddings": 64,
    r"mamba_chunk_size|chunk_size|mamba_d_state|num_queries": 8,
}
HEADS = {
    r"(\w+_)?(num_key_value_heads|num_kv_heads)": 2,
    r"(\w+_)?(attention_heads|num_heads|n_heads?)|linear_num_\w+_heads": 4,
}
WIDTH = r"(\w+_)?(hidden_size|embed_dim|hidden_dim)|d_model|n_embd|dim|embedding_size|\w+_lora_rank"
HEAD_WIDTH = r"(\w+_)?head_dim|d_kv|kv_channels"
NARROW = {r"qk_(no|ro)pe_head_dim|rotary_dim": 8, HEAD_WIDTH: 16, WIDTH: 64}
# Some configs leave these at None, which their models cannot take.
NEEDED = r"experts|key_value_heads|^head_dim|^vocab_size"
ONE_GROUP = {r"(\w+_)?num_key_value_heads": 4}
RECIPES = [
    COUNTS | HEADS | NARROW,
    ONE_GROUP | COUNTS | dict.fromkeys(HEADS, 4) | NARROW,
    # Some settings, such as the sections of a rotation with several axes, assume a head's width.
    COUNTS | dict.fromkeys(HEADS, 2) | {WIDTH: 256},
    COUNTS | dict.fromkeys(HEADS, 2) | {WIDTH: 128},
    COUNTS,
]
# What the rules cannot guess, by the config's model_type.
GEMMA_4 = {"num_hidden_layers": 4, "layer_types": ["sliding_attention", "full_attention"] * 2}
SPECIAL: dict[str, dict[str, Any]] = {
    "gemma3n_text": GEMMA_4 | {"activation_sparsity_pattern": [0.0] * 4, "intermediate_size": 32},
    "gemma4_text": GEMMA_4 | {"num_kv_shared_layers": 2},
    "gemma4_unified_text": GEMMA_4 | {"num_kv_shared_layers": 2},
    "bigbird_pegasus": {"attention_type": "original_full"},
    "gpt_neo": {"attention_types": [[["global", "local"], 1]]},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1},
    "bamba": {"attn_layer_indices": [1]},
    "granitemoehybrid": {"layer_types": ["mamba", "attention"]},
    "chameleon": {"vocabulary_map": {"<image>": 99}},
    "dbrx": {"attn_config": {"kv_n_heads": 2, "rope_theta": 1e4, "clip_qkv": 8.0}},
    "esm": {"pad_token_id": 0},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"]},
    "mimi": {"upsample_groups": 64, "codebook_dim": 64, "vector_quantization_hidden_dimension": 64},
    "musicgen_decoder": {"num_codebooks": 1},
    "musicgen_melody_decoder": {"num_codebooks": 1},
    "nemotron_h": {"n_groups": 1},
    "swin": {"embed_dim": 12, "image_size": 224},
    "xmod": {"default_language": "en_XX"},
    "recurrent_gemma": {"block_types": ["recurrent", "attention"]},
}


def architectures() -> list[str]:
    """The names of each model type's classes that generate, or else of its base model."""
    kinds = ("CAUSAL_LM", "SEQ_TO_SEQ_CAUSAL_LM", "SPEECH_SEQ_2_SEQ", "IMAGE_TEXT_TO_TEXT")
    tables = [getattr(modeling_auto, f"MODEL_FOR_{kind}_MAPPING_NAMES") for kind in kinds]
    found = [name for table in tables for name in table.values()]
    for kind, name in modeling_auto.MODEL_MAPPING_NAMES.items():
        is_encoder = kind in modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES
        if is_encoder or not any(kind in table for table in tables):
            found.append(name)
    return sorted({name if isinstance(name, str) else name[0] for name in found})


def _shrunk(config: Any, recipe: dict[str, int]) -> dict[str, Any]:
    """The arguments of a config like `config`, with the sizes of `recipe`."""
    accepted = inspect.signature(type(config).__init__).parameters
    values = {name: x for name, x in vars(config).items() if not name.startswith("_")}
    settings: dict[str, Any] = {}
    for name, value in values.items():
        size = next((x for rule, x in recipe.items() if re.fullmatch(rule, name)), None)
        if isinstance(value, transformers.PretrainedConfig):
            settings[name] = _shrunk(value, recipe) | {"model_type": value.model_type}
        elif name not in accepted:
            continue
        elif type(value) is int and re.search(r"token_(id|index)$", name):
            settings[name] = value if value < 128 else 0 if "pad" in name else 100 + value % 28
        elif type(value) is int and size is not None and value > 0:
            settings[name] = size if "head" in name else min(size, value)
        elif value is None and size is not None and re.search(NEEDED, name):
            settings[name] = size
        elif type(value) is int and name == "image_size":
            patch = values.get("patch_size")
            settings[name] = min(value, 4 * patch) if type(patch) is int else value
    # A list with an entry for each layer keeps one entry of each kind, as far as there is room.
    for name, value in values.items():
        is_list = isinstance(value, (list, tuple)) and name in accepted
        if is_list and len(value) == values.get("num_hidden_layers") and len(value) > 2:
            kinds = [x for at, x in enumerate(value) if x not in value[:at]]
            settings[name] = [kinds[0], kinds[-1]]
    return settings | SPECIAL.get(config.model_type, {})


def _configs(kind: Any) -> Iterator[Any]:
    """Functions that make a config for a model's class, one for each recipe."""
    for recipe in RECIPES:

        def make(recipe: dict[str, int] = recipe) -> Any:
            default = kind.config_class()
            config = kind.config_class(**_shrunk(default, recipe))
            if re.search("CausalLM|LMHead|Decoder$", kind.__name__) and hasattr(
                config, "is_decoder"
            ):
                config.is_decoder = True
            return config

        yield make


def _setting(config: Any, names: str, default: Any) -> Any:
    places = [getattr(config, x, None) for x in ("vision_config", "audio_config", "encoder_config")]
    values = (getattr(x, name, None) for x in [*places, config] for name in names.split())
    return next((x for x in values if x is not None), default)


def _inputs(model: Any) -> Iterator[dict[str, Any]]:
    """Batches of two that the model may take."""
    config, accepted = model.config, inspect.signature(model.forward).parameters
    ids = torch.randint(4, 30, (2, TOKENS))
    side = _setting(config, "image_size", 64)
    sides = (side, side) if isinstance(side, int) else tuple(side)
    channels, frames = _setting(config, "num_channels", 3), _setting(config, "num_frames", 2)
    bins = _setting(
        config,
        "num_mel_bins feature_projection_input_dim input_feat_size input_feat_per_channel",
        128,
    )
    steps = 2 * _setting(config, "max_source_positions", 24)
    shapes = [
        ("pixel_values", (channels, *sides)),
        ("pixel_values", (frames, channels, *sides)),
        ("pixel_values_videos", (frames, channels, *sides)),
        ("input_features", (48, bins)),
        ("input_features", (bins, steps)),
        ("input_values", (4000,)),
        ("input_values", (1, 8000)),
        ("input_values", (_setting(config, "max_length", 1), bins)),
        ("past_values", (_setting(config, "context_length", 1), 1)),
        ("inputs_embeds", (TOKENS, _setting(config, "hidden_size", 1))),
    ]
    text = {"input_ids": ids} if "input_ids" in accepted else {}
    target = {"decoder_input_ids": ids[:, :7]} if "decoder_input_ids" in accepted else {}
    if text and model.can_generate():
        yield text | target
    for name, shape in shapes:
        if name in accepted and not (text and name == "inputs_embeds"):
            yield text | target | {name: torch.randn(2, *shape)}
    if "grid_thw" in accepted:  # Two images, as one list of patches.
        patch = _setting(config, "patch_size", 1)
        width = 3 * _setting(config, "temporal_patch_size", 1) * patch * patch
        grid = torch.tensor([[1, 4, 4], [1, 2, 4]])
        yield {next(iter(accepted)): torch.randn(24, width), "grid_thw": grid}
    if text and not model.can_generate():
        yield text | target


def _randomise(model: Any) -> None:
    """The usual small weights make attention an average, which would hide most faults."""
    for module in model.modules():
        for weight in module.parameters(recurse=False):
            if not weight.is_floating_point() or weight.numel() == 0:
                continue
            if isinstance(module, torch.nn.Embedding):
                weight.normal_(std=0.5)
            elif weight.ndim > 1:
                inputs = weight[0].numel() if weight.ndim != 3 else max(weight.shape[1:])
                weight.normal_(std=inputs**-0.5)
            elif weight.abs().max() < 0.2:  # Biases, and gates that start closed.
                weight.uniform_(0.1, 0.4)


@dataclass
class Subject:
    """An architecture with its sizes and an input."""

    kind: Any
    config: Any
    inputs: dict[str, Any]

    def build(self, attention: str) -> Any:
        """A model with the same weights whatever the attention."""
        torch.manual_seed(0)
        config = copy.deepcopy(self.config)
        model = self.kind._from_config(config, attn_implementation=attention).float().eval()
        torch.manual_seed(0)
        with torch.no_grad():
            _randomise(model)
        return model


def find_subject(name: str) -> tuple[Subject, Any]:
    """A Subject for a class of transformers, and its `eager` model. Raises the first failure."""
    kind = getattr(transformers, name)
    failures: list[Exception] = []
    for make_config in _configs(kind):
        try:
            subject = Subject(kind, make_config(), {})
            with torch.device("meta"):
                draft = kind._from_config(
                    copy.deepcopy(subject.config), attn_implementation="eager"
                )
            if draft.num_parameters() > MOST_PARAMETERS:
                raise MemoryError(f"it has {draft.num_parameters():,} parameters")
            model = subject.build("eager")
            for subject.inputs in _inputs(model):
                try:
                    with torch.no_grad():
                        model(**subject.inputs)
                    return subject, model
                except Exception as failure:
                    failures.append(failure)
        except Exception as failure:
            failures.append(failure)
    raise failures[0] if failures else NotImplementedError("there is no recipe for its inputs")
