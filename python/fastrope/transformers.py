"""Importing this module makes `attn_implementation="fastrope"` work in transformers.

import fastrope.transformers

model = AutoModelForCausalLM.from_pretrained(name, attn_implementation="fastrope")
fastrope.transformers.set_tolerance(model, relative_tolerance=1e-2)  # Exact without this.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from inspect import isfunction, unwrap
from typing import Any

import torch
import transformers

from . import Call, Options, _stand_in, record_reports
from ._checks import non_negative
from ._errors import invalid, wrong_type
from ._transformers_masks import (
    as_in_pytorch,
    check_packing,
    make_mask,
    mask_options,
    means_its_is_causal,
    without_laziness,
)

__all__ = ["record_layers", "set_tolerance"]

_NAME = "fastrope"
_LOOKUPS = {"ALL_ATTENTION_FUNCTIONS", "get_interface"}

# The arguments of some models' attention that change its result, and that fastrope does not take.
_UNSUPPORTED = {
    "head_mask": "a factor for each head's weights",
    "indices": "a list of keys for each query",
    "block_indices": "a list of blocks of keys for each query",
    "sinks": "a sink for each query",
}

# Each open record_layers(): the names of its model's modules, and what it has recorded.
_recorders: dict[object, tuple[dict[torch.nn.Module, str], dict[str, list[Call]]]] = {}


def set_tolerance(
    model: torch.nn.Module, tolerance: float = 0.0, *, relative_tolerance: float = 0.0
) -> None:
    """Sets the largest error in any entry of a layer's attention.

    That is `tolerance`, plus `relative_tolerance` times the head's largest value. Each call sets
    both, and with both at 0 attention is exact.

    `model` may be a whole model or any part of one, such as a layer. `save_pretrained` does not
    keep the tolerance. Raises InvalidArgument if no attention in `model` is fastrope's.
    """
    tolerance = non_negative("tolerance", tolerance)
    relative_tolerance = non_negative("relative_tolerance", relative_tolerance)
    _check_uses_fastrope(model)
    for module in model.modules():
        module._fastrope_tolerance = tolerance
        module._fastrope_relative_tolerance = relative_tolerance


@contextmanager
def record_layers(model: torch.nn.Module) -> Iterator[dict[str, list[Call]]]:
    """Collects the forward calls of each attention layer in `model`, under its module's name.

        with record_layers(model) as layers:
            model.generate(**inputs)
        prefill = layers["model.layers.0.self_attn"][0].reports  # One for each entry and head.

    Raises InvalidArgument if no attention in `model` is fastrope's.
    """
    _check_uses_fastrope(model)
    key = object()
    layers: dict[str, list[Call]] = {}
    _recorders[key] = ({module: name for name, module in model.named_modules()}, layers)
    try:
        yield layers
    finally:
        del _recorders[key]


def _calls_interface(kind: type) -> bool:
    """Whether a class looks up an attention function. Having a config does not tell: MLPs do."""
    own = (base for base in kind.__mro__ if base not in transformers.PreTrainedModel.__mro__)
    members = (member for base in own for member in vars(base).values())
    codes = (getattr(unwrap(x), "__code__", None) for x in members if isfunction(x))
    return any(_LOOKUPS.intersection(code.co_names) for code in codes if code)


def _check_uses_fastrope(model: torch.nn.Module) -> None:
    if not isinstance(model, torch.nn.Module):
        raise wrong_type("model", model, "a torch.nn.Module")
    kinds = set(filter(_calls_interface, set(map(type, model.modules()))))
    if not kinds:
        rule = "it must contain an attention that uses AttentionInterface"
        raise invalid("model", f"is a {type(model).__name__}", rule)
    configs = (getattr(x, "config", None) for x in model.modules() if type(x) in kinds)
    used = {getattr(config, "_attn_implementation", None) for config in configs} - {None}
    if _NAME not in used:
        found = " and ".join(sorted(f'"{name}"' for name in used)) or "not set"
        raise invalid("the model's attn_implementation", f"is {found}", f'it must be "{_NAME}"')


def _refuse_unsupported(module: torch.nn.Module, others: dict[str, Any]) -> None:
    by_config = getattr(getattr(module, "config", None), "output_attentions", False)
    if others.get("output_attentions", by_config):
        raise invalid("output_attentions", "is True", 'only "eager" attention forms the weights')
    for name, meaning in _UNSUPPORTED.items():
        if others.get(name) is not None:
            raise invalid(name, "is given", f"{meaning} is not supported")


def _gpt2_options(module: torch.nn.Module, mask: torch.Tensor | None, width: int) -> Options:
    """What GPT-2 and its copies tell only their `eager` function in older versions of transformers.

    That is their scale, and their causality if the mask is no more than a row of padding.
    """
    scale = width**-0.5 if module.scale_attn_weights else 1.0
    if module.scale_attn_by_inverse_layer_idx:
        scale /= module.layer_idx + 1
    if mask is not None and mask.shape[-2] == 1 and not module.is_cross_attention:
        return {"scale": scale, "causal": True}
    return {"scale": scale}


def _attention(
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    plain_mask: torch.Tensor | None,
    bias: torch.Tensor | None,
    dropout: float,
    **options: Any,
) -> Any:
    """Attention with a plain mask and a position bias. The model has rotated Q and K itself."""
    if plain_mask is not None:
        options.update(mask_options(plain_mask, query.shape[2], key.shape[2]))
    if bias is not None:
        terms = options.get("additive_mask")
        options["additive_mask"] = bias if terms is None else bias + terms
    if (terms := options.get("additive_mask")) is not None:
        query, options["additive_mask"] = as_in_pytorch(query, terms)
    return _stand_in.attend(query, key, value, options, dropout)


# torch.compile first reads a model's code, and only then runs its operations in order. Whether
# a mask has been written to is known at the second stage, so this call is left for then.
torch.compiler.allow_in_graph(_attention)


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _recorded_attention(module: torch.nn.Module, *arguments: Any, **options: Any) -> torch.Tensor:
    with record_reports() as calls:
        output = _attention(*arguments, **options)
    for names, layers in list(_recorders.values()):
        if module in names:
            layers.setdefault(names[module], []).extend(calls)
    return output


def _attend(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: torch.Tensor | None = None,
    dropout: float = 0.0,
    scaling: float | None = None,
    is_causal: bool | None = None,
    softcap: float | None = None,
    s_aux: torch.Tensor | None = None,
    position_bias: torch.Tensor | None = None,
    **others: Any,
) -> tuple[torch.Tensor, None]:
    """The function of `AttentionInterface`. Its inputs have heads first, and its output tokens.

    `others` holds whatever the model's caller passed. A `sliding_window` there is in the mask too.
    """
    _refuse_unsupported(module, others)
    batch, _, m, _ = query.shape
    mask, options = without_laziness(attention_mask, m, key.shape[2])
    # Only if the model has not asked us for a mask does the layer's word count, as in `sdpa`.
    if attention_mask is None and m > 1:
        if is_causal is None and getattr(module, "is_causal", False):
            is_causal = means_its_is_causal(type(module).__module__)
        options = {"causal": True, "query_offset": 0} if is_causal else {}
    if (starts := others.get("cu_seq_lens_q")) is not None:
        check_packing(starts, options.get("mask", mask), batch, m)
    options["tolerance"] = getattr(module, "_fastrope_tolerance", 0.0)
    options["relative_tolerance"] = getattr(module, "_fastrope_relative_tolerance", 0.0)
    options["scale"], options["soft_cap"] = scaling, softcap
    if s_aux is not None:
        options["sink_logits"] = s_aux
    if scaling is None and hasattr(module, "scale_attn_by_inverse_layer_idx"):
        options.update(_gpt2_options(module, mask, query.shape[3]))
    if batch == 1 < key.shape[0]:  # Learned queries, which a batch shares.
        query = query.expand(key.shape[0], -1, -1, -1)

    arguments = query, key, value, mask, position_bias, dropout
    if _recorders:
        output = _recorded_attention(module, *arguments, **options)
    else:
        output = _attention(*arguments, **options)
    return output.transpose(1, 2).contiguous(), None


transformers.AttentionInterface.register(_NAME, _attend)
transformers.AttentionMaskInterface.register(_NAME, make_mask)
