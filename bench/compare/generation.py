"""The section on SmolLM2 as a whole in transformers, with `sdpa` and with fastrope."""

from importlib import import_module
from pathlib import Path

from page import Row, Section, figure, milliseconds, paragraph, ratio, table
from pieces import Pieces
from sizes import RECOMMENDED, Sizes


def measure(sizes: Sizes, pieces: Pieces) -> Row:
    runs = import_module("generation_runs")  # PyTorch takes long to import.
    greedy = pieces.once("greedy text", runs.check_greedy_text, sizes)
    types = ("float", "bfloat16")
    races = [pieces.once(name, runs.race, name, sizes.smollm2, sizes) for name in types]
    return {"steps": sizes.new_tokens, "greedy": greedy, "races": races}


def gain(race: Row, name: str, part: str) -> str:
    return ratio(race["rows"]["sdpa"][part] / race["rows"][name][part])


def render(result: Row, _plots: Path) -> Section:
    races, greedy = result["races"], result["greedy"]
    usual = f"{RECOMMENDED:g}"
    labels = {"sdpa": "`sdpa`", "0": "fastrope, exact", usual: f"fastrope at {usual}"}
    method = f"""
        SmolLM2-135M reads a prompt of prose and takes {result["steps"]} greedy steps, with
        [`attn_implementation`](transformers.md) set to each of these, on transformers' default
        cache. The tolerance is relative. The contenders take turns after each layer of the
        prompt, whose times are summed, and after each step, whose median counts. The last column
        counts the new tokens before the first that differs from `sdpa`'s. On a processor without
        bfloat16 products, the model's other layers are far slower in bfloat16 than in float."""
    header = ["Model and prompt", "Attention", "First token, s", "In attention", "Speed"]
    header += ["Later token, ms", "In attention", "Speed", "Same tokens"]
    body = (
        [f"{race['type']}, {race['tokens']:,} tokens" if name == "sdpa" else "", labels[name]]
        + [figure(row["first"]), figure(row["first_attention"]), gain(race, name, "first")]
        + [milliseconds(row["step"]), milliseconds(row["step_attention"]), gain(race, name, "step")]
        + [f"{row['same']} of {result['steps'] + 1}"]
        for race in races
        for name, row in race["rows"].items()
    )
    *lengths, longest = (f"{length:,}" for length in greedy["prompts"])
    same = f"""
        After prompts of {", ".join(lengths)} and {longest} tokens, alone and as a left-padded
        batch, exact fastrope in float gives the same {result["steps"]} greedy tokens as `sdpa`.
        Their logits differ by at most {greedy["difference"]:.1e}."""
    first = races[0]
    headline = (
        f"Over `sdpa` in float, SmolLM2's first token after {first['tokens']:,} comes "
        f"{gain(first, '0', 'first')} as fast, or {gain(first, usual, 'first')} at a relative "
        f"tolerance of {usual}; later ones, {gain(first, '0', 'step')}"
    )
    text = [paragraph(method), table(header, body), paragraph(same)]
    return Section("A whole model in transformers", headline, text)
