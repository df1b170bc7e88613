"""Runs a model of transformers with fastrope as its attention, and scores what it predicts."""

import json
import math
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from corpus import SMOLLM2, TEXTS, Reading, model_source, text, weights_name
from library import Attention
from page import Row
from pieces import STORE
from problem import Array, Problem
from pytorch_forms import in_bfloat16
from sizes import THREADS

torch.set_num_threads(THREADS)
torch.set_grad_enabled(False)

CHUNK = 2048
# More than Gemma's window, so that a wrong window shows.
CHECKED_TOKENS = 640


@cache
def load(name: str) -> tuple[Any, dict[str, list[int]]]:
    """The model in float, and each text's tokens. Both are kept: reading GGUF is slow."""
    path = STORE / f"{weights_name(name)}-{version('transformers')}.pt"
    tokens_path = path.with_suffix(".json")
    if not path.exists():
        from transformers import AutoModelForCausalLM, AutoTokenizer

        STORE.mkdir(exist_ok=True)
        place, source = model_source(name)
        tokenizer = AutoTokenizer.from_pretrained(place, **source)
        tokens_path.write_text(json.dumps({x: tokenizer(text(x))["input_ids"] for x in TEXTS}))
        model = AutoModelForCausalLM.from_pretrained(place, dtype=torch.float32, **source)
        torch.save(model, path.with_suffix(".partial"))
        path.with_suffix(".partial").replace(path)
    return torch.load(path, weights_only=False, mmap=True), json.loads(tokens_path.read_text())


def interleaved(array: Array) -> Array:
    """transformers pairs the two halves of a head; a Problem pairs neighbouring coordinates."""
    return np.stack(np.split(array, 2, axis=-1), axis=-1).reshape(array.shape)


def attend(problem: Problem, tolerance: float | None) -> Array:
    """At a relative tolerance, or for None by PyTorch in bfloat16."""
    if tolerance is None:
        contender = in_bfloat16(problem)
    else:
        contender = Attention(problem, "automatic", relative_tolerance=tolerance).contender()
    contender.rotate()
    contender.attend()
    return contender.output()


def bfloat16_errors(reading: Reading) -> Row:
    """On the tail's queries, with the activations of the exact run."""
    largest, squares = [], []
    for at in range(reading.layer_count()):
        layer = reading.layer(at).last_queries(reading.tail)
        errors = layer.relative_errors(attend(layer, None), attend(layer, 0))
        largest.append(errors.max())
        squares.append(np.square(errors).mean())
    return {"error": float(max(largest)), "rms": math.sqrt(np.mean(squares))}


class CachedAttention:
    """Stands in for a layer's attention, on the tokens from `start` on."""

    def __init__(self, module: Any, config: Any, tokens: int) -> None:
        self.module = module
        self.window = getattr(module, "sliding_window", None) or 0
        rope = config.rope_parameters
        self.base = float(rope.get(getattr(module, "layer_type", None), rope)["rope_theta"])
        self.q = np.zeros((config.num_attention_heads, tokens, config.head_dim), dtype=np.float32)
        self.k, self.v = np.zeros((2, config.num_key_value_heads, *self.q.shape[1:]), np.float32)
        self.start = 0
        self.tolerance: float | None = 0

    def project(self, hidden: Any) -> None:
        count = hidden.shape[1]
        for name in "qkv":
            heads = getattr(self.module, f"{name}_proj")(hidden).view(count, -1, self.q.shape[2])
            if norm := getattr(self.module, f"{name}_norm", None):
                heads = norm(heads)
            array = heads.numpy().transpose(1, 0, 2)
            rows = slice(self.start, self.start + count)
            getattr(self, name)[:, rows] = array if name == "v" else interleaved(array)

    def problem(self, start: int, end: int) -> Problem:
        first = max(start - self.window, 0) if self.window else 0
        k, v = (np.ascontiguousarray(x[:, first:end]) for x in (self.k, self.v))
        q = np.ascontiguousarray(self.q[:, start:end])
        return Problem(q, k, v, causal=True, base=self.base, window=self.window)

    def __call__(self, hidden_states: Any, **_unused: Any) -> tuple[Any, None]:
        count = hidden_states.shape[1]
        self.project(hidden_states)
        problem = self.problem(self.start, self.start + count)
        output = (
            torch.from_numpy(attend(problem, self.tolerance)).transpose(0, 1).reshape(1, count, -1)
        )
        return self.module.o_proj(output), None


class Run:
    """A model on one text, with its caches."""

    def __init__(self, reading: Reading) -> None:
        self.model, texts = load(reading.model)
        if len(texts[reading.text]) <= reading.tokens:
            raise RuntimeError(f"{reading.name} has too few tokens; {reading.tokens} are read")
        self.ids = torch.tensor(texts[reading.text][: reading.tokens + 1])
        self.layers = self.model.model.layers
        self.attentions = [
            CachedAttention(layer.self_attn, self.model.config, reading.tokens)
            for layer in self.layers
        ]

    def advance(
        self, start: int, end: int, tolerance: float | None = 0, caches_only: bool = False
    ) -> Any:
        """The final hidden states of these tokens. The caches must hold the tokens before them."""
        hidden = self.model.model.embed_tokens(self.ids[None, start:end])
        for layer, attention in zip(self.layers, self.attentions, strict=True):
            attention.start, attention.tolerance = start, tolerance
            if caches_only and layer is self.layers[-1]:
                return attention.project(layer.input_layernorm(hidden))
            layer.self_attn.forward = attention
            hidden = layer(hidden)
            del layer.self_attn.forward
        return self.model.model.norm(hidden)[0]

    def fill_caches(self, end: int, tolerance: float | None = 0) -> None:
        for start in range(0, end, CHUNK):
            self.advance(start, min(start + CHUNK, end), tolerance, caches_only=True)

    def log_probabilities(self, hidden: Any) -> list[Any]:
        return [self.model.lm_head(part).log_softmax(1) for part in hidden.split(256)]

    def check(self) -> None:
        """A wrong pairing, base, window or scale would show against the model's own attention."""
        count = min(CHECKED_TOKENS, len(self.ids) - 1)
        theirs = self.model.model(self.ids[None, :count], use_cache=False).last_hidden_state[0]
        difference = float((self.advance(0, count) - theirs).norm() / theirs.norm())
        if not difference < 1e-3:
            raise RuntimeError(f"our forward pass differs from transformers' by {difference:.2g}")


def read_exactly(reading: Reading) -> None:
    """Keeps the activations: for SmolLM2 all the queries, and for Gemma those of the tail."""
    run = Run(reading)
    run.check()
    run.fill_caches(reading.tokens)
    first = 0 if reading.model == SMOLLM2 else reading.tokens - reading.tail
    reading.keep([attention.problem(first, reading.tokens) for attention in run.attentions])


class Scorer:
    """Compares the predictions on the tail at a tolerance with the exact ones."""

    def __init__(self, reading: Reading) -> None:
        count = reading.layer_count()
        self.run = Run(reading)
        self.tail = (reading.tokens - reading.tail, reading.tokens)
        for at in range(count):
            kept, attention = reading.layer(at), self.run.attentions[at]
            attention.k[:, -kept.n :], attention.v[:, -kept.n :] = kept.k, kept.v
        self.hidden = self.run.advance(*self.tail)
        self.exact = self.run.log_probabilities(self.hidden)

    def losses(self, parts: list[Any]) -> Any:
        targets = self.run.ids[self.tail[0] + 1 :, None].split(256)
        picked = [part.gather(1, target) for part, target in zip(parts, targets, strict=True)]
        return -torch.cat(picked).double()

    def score(self, tolerance: float | None, whole: bool) -> Row:
        """With `whole`, the tokens before the tail take the tolerance too, and stay so."""
        if whole:
            self.run.fill_caches(self.tail[0], tolerance)
        hidden = self.run.advance(*self.tail, tolerance)
        is_same = torch.equal(hidden, self.hidden)
        found = self.exact if is_same else self.run.log_probabilities(hidden)
        exact_losses = self.losses(self.exact)
        changes = self.losses(found) - exact_losses
        divergence = same_choice = 0.0
        for p, q in zip(self.exact, found, strict=True):
            for exact_row, row in zip(p, q, strict=True):
                # The same sum as that of p · (log p − log q), in terms that do not cancel.
                shift = row - exact_row
                divergence += float(exact_row.exp() @ (shift.expm1() - shift))
            same_choice += float((p.numpy().argmax(1) == q.numpy().argmax(1)).sum())
        return {
            "exact_perplexity": math.exp(exact_losses.mean()),
            "change": math.expm1(changes.mean()),
            "standard_error": float(changes.std()) / math.sqrt(len(changes)),
            "divergence": divergence / len(changes),
            "same_choice": same_choice / len(changes),
        }
