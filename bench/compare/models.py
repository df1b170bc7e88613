"""The section on speed, error and perplexity against the tolerance, for two models."""

import json
from pathlib import Path

import dropping
import plots
from corpus import GEMMA, Reading, readings, weights_name
from page import Row, Section, milliseconds, paragraph, table
from pieces import Pieces
from sizes import MODEL_TOLERANCES, RECOMMENDED, Sizes

BFLOAT16 = "PyTorch in bfloat16"


def race(reading: Reading, at: int) -> Row:
    layer = reading.layer(at).last_queries(reading.tail)
    return dropping.race_layer(dropping.contenders(layer, MODEL_TOLERANCES), at)


def time_again(reading: Reading, at: int) -> Row:
    layer = reading.layer(at).last_queries(reading.tail)
    return dropping.time_each(dropping.contenders(layer, MODEL_TOLERANCES), at + 3)


def measure_layer(reading: Reading, at: int, pieces: Pieces) -> Row:
    layer = pieces.once(f"{reading.name}, {at}", race, reading, at)
    if reading.model != GEMMA or layer["window"]:
        return layer
    # Three layers take most of Gemma's time, so noise does not average out.
    again = pieces.once(f"{reading.name}, {at} again", time_again, reading, at)
    return layer | {"seconds": {x: min(layer["seconds"][x], again[x]) for x in again}}


def measure(sizes: Sizes, pieces: Pieces) -> Row:
    results = []
    for reading in readings(sizes):
        layers = [measure_layer(reading, at, pieces) for at in range(reading.layer_count())]
        result: Row = {"model": reading.model, "text": reading.text, "tokens": reading.tokens}
        result |= dropping.summarise(layers)
        if any(layer["window"] for layer in layers):
            result["global"] = dropping.summarise([x for x in layers if not x["window"]])
        results.append(result)
    return {"tail": sizes.tail, "gemma_weights": weights_name(GEMMA), "readings": results}


def percent(change: float) -> str:
    return f"{100 * change:+.3f}%".replace("-", "−") if change else "0"


def with_scores(reading: Row, scores: Row) -> Row:
    key = (reading["model"], reading["text"])
    *ours, bfloat16 = (row for row in scores["rows"] if (row["model"], row["text"]) == key)
    return reading | {"scores": ours, "bfloat16": bfloat16}


def speed(part: Row, row: Row) -> str:
    return f"{part['tiled'] / row['seconds']:.2f}×"


def details(reading: Row) -> list[str]:
    def attention(part: Row) -> str:
        body = (
            [row["name"], speed(part, row), row["exact_rows"], *dropping.cells(row)]
            for row in part["rows"]
        )
        return table(["Tolerance", "Speed", "Exact rows", *dropping.HEADER], body)

    about = f"""
        Exact perplexity is {reading["scores"][0]["exact_perplexity"]:.2f}. `tiled` takes
        {milliseconds(reading["tiled"])} ms. Its outputs have a root mean square (RMS) of
        {reading["output_rms"]:.2f}, and the largest entry of V is
        {reading["largest_value"]:.0f}."""
    predictions = (
        [row["tolerance"] or BFLOAT16, percent(row["change"]), f"{row['standard_error']:.3%}"]
        + [f"{row['divergence']:.1e}" if row["divergence"] else "0", f"{row['same_choice']:.1%}"]
        for row in (*reading["scores"], reading["bfloat16"])
    )
    header = [
        "Tolerance",
        "Change in perplexity",
        "Standard error",
        "Divergence",
        "Same first choice",
    ]
    blocks = [f"## {reading['model']}, {reading['text']}", paragraph(about), attention(reading)]
    if part := reading.get("global"):
        blocks += [f"The layers with no window take {milliseconds(part['tiled'])} ms of that:"]
        blocks += [attention(part)]
    return [*blocks, table(header, predictions)]


def overview(reading: Row) -> list[list[str]]:
    rows = [
        ["", row["name"], speed(reading, row), *dropping.cells(row)[1:4], percent(score["change"])]
        for row, score in zip(reading["rows"], reading["scores"], strict=True)
    ]
    rows[0][0] = f"{reading['model']}, {reading['text']}"
    peer = reading["bfloat16"]
    errors = [f"{peer[name]:.1e}" for name in ("error", "rms")]
    return [*rows, ["", BFLOAT16, "", "", *errors, percent(peer["change"])]]


def render(result: Row, folder: Path) -> Section:
    scores = json.loads((folder.parent / "results" / "perplexity.json").read_text())
    every = [with_scores(reading, scores) for reading in result["readings"]]
    every.sort(key=lambda reading: reading["model"] == GEMMA)
    plots.model_study(every, folder / "models.png")
    lengths = {reading["model"]: reading["tokens"] for reading in every}
    method = f"""
        {" and ".join(f"{model} reads {n:,} tokens" for model, n in lengths.items())} of prose
        (Python's language reference). SmolLM2 also reads code (`argparse` and `tarfile`). Its
        weights are those of the Hugging Face Hub, and Gemma's are `{result["gemma_weights"]}`.
        Both run in float with fastrope as the attention of every layer.
        The kernels were tuned on the prose. The last {result["tail"]:,} tokens are read
        at each `relative_tolerance`, and scored; the tokens before them are read once, exactly.
        Speed is that of `Method::automatic` over `tiled`, for attention alone: the same
        {result["tail"]:,} queries on a rotated float cache, summed over the layers. It and the
        errors are measured on the activations of the exact run, and errors are relative to each
        head's largest |V|. Gemma has d = 256, and 15 of its 18 layers see a window of 512 keys.
        Its speeds rest on two runs of its 3 full layers, and are uncertain by a tenth."""
    header = ["Model and text", "Relative tolerance", "Speed", *dropping.HEADER[1:4]]
    body = [row for reading in every for row in overview(reading)]
    at = MODEL_TOLERANCES.index(RECOMMENDED)
    caution = f"""
        The rows in bfloat16 round the rotated Q and K, and V, and run PyTorch's fused attention on
        them; that has no bound. An exact start leaves out the errors that earlier tokens would hand
        on. When SmolLM2 reads all of its prose at {RECOMMENDED:g}, perplexity on the same tokens
        changes by {percent(scores["whole"]["change"])} in place of
        {percent(every[0]["scores"][at]["change"])}."""
    legend = f"""
        The contenders take turns, with one run on each layer, and the better of two on Gemma's
        layers with no window. {dropping.LEGEND} Exact rows are those that `quantized` computed
        again. Divergence is Kullback and Leibler's, from the exact predictions, in nats a token.
        The standard error is that of the change, over the tokens. The scores are from
        [perplexity.json](perplexity.json)."""
    gains = [reading["tiled"] / reading["rows"][at]["seconds"] for reading in every]
    change = max(abs(reading["scores"][at]["change"]) for reading in every)
    return Section(
        "What a tolerance does to a model",
        f"At a relative tolerance of {RECOMMENDED:g}, attention in two models is {min(gains):.2f}× "
        f"to {max(gains):.2f}× as fast as `tiled`, and perplexity changes by at most {change:.2%}",
        [paragraph(method), table([*header, "Change in perplexity"], body), paragraph(caution)],
        plot="![Speed, error and perplexity against the tolerance](plots/models.png)",
        tables=[paragraph(legend), *(block for reading in every for block in details(reading))],
    )
