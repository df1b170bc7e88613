"""The section on SmolLM2 as a whole in transformers, with `sdpa` and with fastrope."""

from importlib import import_module
from pathlib import Path

from page import Row, Section, figure, milliseconds, paragraph, ratio, table
from pieces import Pieces
from sizes import WHOLE_TOLERANCES, Sizes


def measure(sizes: Sizes, pieces: Pieces) -> Row:
    runs = import_module("generation_runs")  # PyTorch takes long to import.
    greedy = pieces.once("greedy text", runs.check_greedy_text, sizes)
    rows = pieces.once("race", runs.race, sizes)
    return {"tokens": sizes.smollm2, "steps": sizes.new_tokens, "greedy": greedy, "rows": rows}


def render(result: Row, _plots: Path) -> Section:
    rows, greedy = result["rows"], result["greedy"]
    labels = {"sdpa": "`sdpa`", "0": "fastrope, exact"}
    labels |= {f"{x:g}": f"fastrope at {x:g}" for x in WHOLE_TOLERANCES}

    def gain(name: str, part: str) -> str:
        return ratio(rows["sdpa"][part] / rows[name][part])

    method = f"""
        SmolLM2-135M in float reads {result["tokens"]:,} tokens of prose and takes
        {result["steps"]} greedy steps, with [`attn_implementation`](transformers.md) set to each of
        these, on transformers' default cache. The contenders take turns after each layer of the
        prompt, whose times are summed, and after each step, whose median counts. The last column
        counts the new tokens before the first that differs from `sdpa`'s."""
    header = ["Attention", "First token, s", "In attention", "Speed"]
    header += ["Later token, ms", "In attention", "Speed", "Same tokens"]
    body = (
        [labels[name], figure(row["first"]), figure(row["first_attention"]), gain(name, "first")]
        + [milliseconds(row["step"]), milliseconds(row["step_attention"]), gain(name, "step")]
        + [f"{row['same']} of {result['steps'] + 1}"]
        for name, row in rows.items()
    )
    *lengths, longest = (f"{length:,}" for length in greedy["prompts"])
    same = f"""
        After prompts of {", ".join(lengths)} and {longest} tokens, alone and as a left-padded
        batch, exact fastrope gives the same {result["steps"]} greedy tokens as `sdpa`. Their logits
        differ by at most {greedy["difference"]:.1e}."""
    loosest = list(labels)[-1]
    headline = (
        f"Over `sdpa`, SmolLM2's first token after {result['tokens']:,} comes {gain('0', 'first')} "
        f"as fast, or {gain(loosest, 'first')} at tolerance {loosest}; later ones, "
        f"{gain('0', 'step')}"
    )
    text = [paragraph(method), table(header, body), paragraph(same)]
    return Section("A whole model in transformers", headline, text)
