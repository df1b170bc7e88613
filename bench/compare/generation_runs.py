"""Generates text with SmolLM2 in transformers, under `sdpa` and under fastrope."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from itertools import islice
from statistics import median
from typing import Any

import fastrope.transformers
import torch
from transformers import AttentionInterface, DynamicCache
from transformers.masking_utils import create_causal_mask

from corpus import SMOLLM2
from forward import load
from page import Row
from sizes import RECOMMENDED, Sizes

# Each contender's name, and its relative tolerance if it is fastrope.
CONTENDERS: dict[str, float | None] = {"sdpa": None, "0": 0, f"{RECOMMENDED:g}": RECOMMENDED}
GREEDY = {"do_sample": False, "pad_token_id": 0, "return_dict_in_generate": True}


@contextmanager
def attention_of(model: Any, contender: str) -> Iterator[list[float]]:
    """Gives the model a contender's attention, and collects the seconds of each call to it."""
    tolerance = CONTENDERS[contender]
    name = "sdpa" if tolerance is None else "fastrope"
    attend = AttentionInterface()[name]
    seconds: list[float] = []

    def timed(*arguments: Any, **keywords: Any) -> Any:
        start = time.perf_counter()
        result = attend(*arguments, **keywords)
        seconds.append(time.perf_counter() - start)
        return result

    model.set_attn_implementation(name)
    if tolerance is not None:
        fastrope.transformers.set_tolerance(model, relative_tolerance=tolerance)
    AttentionInterface.register(name, timed)
    try:
        yield seconds
    finally:
        AttentionInterface.register(name, attend)
        model.set_attn_implementation("sdpa")


def generate(model: Any, prompts: list[list[int]], count: int, **settings: Any) -> Any:
    """`count` greedy tokens after each prompt, in one batch that is padded on the left."""
    width = max(map(len, prompts))
    ids = torch.tensor([[0] * (width - len(x)) + x for x in prompts])
    mask = torch.tensor([[0] * (width - len(x)) + [1] * len(x) for x in prompts])
    settings |= GREEDY | {"min_new_tokens": count, "max_new_tokens": count}
    return model.generate(ids, attention_mask=mask, **settings)


def check_greedy_text(sizes: Sizes) -> Row:
    model, texts = load(SMOLLM2)
    unit = sizes.smollm2 // 200
    prompts = [texts["prose"][:unit], texts["code"][: 3 * unit], texts["prose"][unit : 8 * unit]]
    difference = 0.0
    for batch in *([prompt] for prompt in prompts), prompts:
        outputs = []
        for contender in "sdpa", "0":
            with attention_of(model, contender):
                outputs.append(generate(model, batch, sizes.new_tokens, output_logits=True))
        if not torch.equal(outputs[0].sequences, outputs[1].sequences):
            raise RuntimeError(f"the greedy texts differ on prompts of {list(map(len, batch))}")
        theirs, ours = (torch.stack(output.logits) for output in outputs)
        difference = max(difference, float((ours - theirs).abs().max()))
    return {"prompts": list(map(len, prompts)), "difference": difference}


def in_stages(model: Any, prompt: list[int], tokens: list[int]) -> Iterator[None]:
    """Appends greedy tokens for ever. Pauses after each layer of the prompt, and each token."""
    body, cache = model.model, DynamicCache(config=model.config)
    hidden = body.embed_tokens(torch.tensor([prompt]))
    shared = {
        "attention_mask": create_causal_mask(model.config, hidden, None, cache),
        "position_embeddings": body.rotary_emb(hidden, torch.arange(len(prompt))[None]),
    }
    for layer in body.layers:
        hidden = layer(hidden, cache=cache, **shared)
        yield
    logits = model.lm_head(body.norm(hidden)[:, -1])
    while True:
        tokens.append(int(logits.argmax()))
        yield
        logits = model(torch.tensor([tokens[-1:]]), cache=cache).logits


def race(dtype: str, length: int, sizes: Sizes) -> Row:
    """The contenders take turns stage by stage, since a machine's speed drifts within a prompt."""
    model, texts = load(SMOLLM2)
    if dtype != "float":
        # The frequencies stay in float, as from_pretrained has them.
        rotary = model.model.rotary_emb
        model = deepcopy(model).to(getattr(torch, dtype))
        model.model.rotary_emb = rotary
    prompt = texts["prose"][:length]
    short = prompt[: len(prompt) // 32]
    found: list[int] = []
    to_first = len(model.model.layers) + 1
    # This check also brings the weights into memory, and pays for each attention's first call.
    with attention_of(model, "0"):
        list(islice(in_stages(model, short, found), to_first + 3))
    if generate(model, [short], 4).sequences[0, -4:].tolist() != found:
        raise RuntimeError("the model gives another text in stages than in generate()")

    names = list(CONTENDERS)
    tokens: dict[str, list[int]] = {name: [] for name in names}
    runs = {name: in_stages(model, prompt, tokens[name]) for name in names}
    stages: dict[str, list[tuple[float, float]]] = {name: [] for name in names}
    for stage in range(to_first + sizes.new_tokens):
        first = stage % len(names)
        for name in names[first:] + names[:first]:
            with attention_of(model, name) as calls:
                start = time.perf_counter()
                next(runs[name])
                stages[name].append((time.perf_counter() - start, sum(calls)))

    rows: Row = {name: {} for name in names}
    for name, row in rows.items():
        row["first"], row["first_attention"] = map(sum, zip(*stages[name][:to_first], strict=True))
        row["step"], row["step_attention"] = map(median, zip(*stages[name][to_first:], strict=True))
        agrees = [a == b for a, b in zip(tokens[name], tokens["sdpa"], strict=True)]
        row["same"] = [*agrees, False].index(False)
    return {"type": dtype, "tokens": length, "rows": rows}
