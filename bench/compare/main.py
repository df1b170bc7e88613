"""Measures fastrope against its peers and on two trained models, and writes docs/comparison.md."""

import argparse
import json
import math
import platform
import re
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from statistics import mode

import fastrope

import approximate
import exact
import generation
import models
import perplexity
import precision
import serving
import short
import smollm2
import toeplitz
from page import PEERS, Row, Section, paragraph, table
from peers import MEMORY
from pieces import OutOfTimeError, Pieces
from sizes import SMOKE, THREADS, Sizes

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("torch", "onnxruntime", "openvino", "scipy", "numpy", "transformers")

Render = Callable[[Row, Path], Section]

# The figures of perplexity are shown by models.
SECTIONS: dict[str, tuple[Callable[[Sizes, Pieces], Row], Render | None]] = {
    "perplexity": (perplexity.measure, None),
    "models": (models.measure, models.render),
    "transformers": (generation.measure, generation.render),
    "smollm2": (smollm2.measure, smollm2.render),
    "short": (short.measure, short.render),
    "prefill": (exact.measure_prefill, exact.render_prefill),
    "precision": (precision.measure, precision.render),
    "small-heads": (exact.measure_small_heads, exact.render_small_heads),
    "decode": (exact.measure_decode, exact.render_decode),
    "few-queries": (serving.measure_few_queries, serving.render_few_queries),
    "masks": (serving.measure_masks, serving.render_masks),
    "scaling": (approximate.measure_scaling, approximate.render_scaling),
    "map": (approximate.measure_map, approximate.render_map),
    "tolerance": (approximate.measure_tolerance, approximate.render_tolerance),
    "toeplitz": (toeplitz.measure, toeplitz.render),
}

INTRODUCTION = """
    fastrope on two trained models, against its peers (PyTorch, ONNX Runtime and OpenVINO), and
    against SciPy. A peer's time includes the rotation. Unless a section names another, the
    machine is: {hardware}. [Method](#method) has the rest."""

REPRODUCING = """
    `scripts/compare` measures everything here and writes this page, from the raw figures in
    [results/](results). `scripts/compare prefill decode` measures only those sections again; all
    take about 30 minutes. An interrupted section goes on where it stopped, and `--seconds 50`
    stops one at the first break after that time. `scripts/compare --render` only writes the pages
    and plots. The models and their activations take several GB in the virtual environment."""

TABLE_LEGEND = """
    These are the tables behind [the comparison](../comparison.md#{anchor}), from
    [{name}.json]({name}.json). Times are in milliseconds."""

PEER_LEGEND = """
    A peer's time includes the rotation; its time without is in parentheses. † marks a time scaled
    from a slice of the queries against all the keys."""

METHOD = (
    """All contenders run in one process, on the same numbers and the same number of threads, each
    with its inputs in its own layout beforehand. V is the sign of the rotated K, except in
    the models. A section fails if a contender's output disagrees with ours.""",
    """They take turns, and each one's best round counts. Long shapes get a single round. Before
    each turn the process waits until no thread spins. A turn repeats a short run for 50 ms.""",
    """fastrope is built with `-O2`, and with FFTW for the Toeplitz product. It shares PyTorch's
    threads. Its time is that of one call from Python, with its input checks, its angles and its
    rotation. Pairs are interleaved.""",
    """The peers get their cosines and sines ready, and rotate into ready buffers: PyTorch by one
    complex product, ONNX Runtime by the faster of its two `RotaryEmbedding` operators, and OpenVINO
    by the pattern that it fuses, with a head's halves as pairs.""",
    """PyTorch runs its fused `scaled_dot_product_attention` (SDPA). ONNX Runtime runs on bound
    buffers, with the fastest of `MultiHeadAttention` (MHA, in either layout of K and V),
    `GroupQueryAttention` (GQA, tiled or not, with its cache updated in place) and the standard
    `Attention`. OpenVINO runs its SDPA in float arithmetic on shared buffers; on a cache it is also
    tried stateful, holding the cache itself in the same type as ours. On a cache, each form is also
    tried folded, with a group's query heads as the rows of one head, and so are two of PyTorch's
    `matmul`s.""",
    """Forms are ranked on the shape itself, or on its first {trial:,} tokens if it is larger. One
    that stores all the logits is passed over where they would take a quarter of the memory.""",
    """Naive attention is two of PyTorch's `matmul`s and a softmax, in float, with every logit in
    memory. Slices get their keys already rotated; any other work that a
    contender does once for each key is scaled with the rest, so scaled times run high.""",
)


def environment() -> dict[str, str]:
    def proc(name: str) -> str:
        path = Path("/proc") / name
        return path.read_text() if path.exists() else ""

    model = re.search(r"model name\s*: (.*)", proc("cpuinfo"))
    family = re.search(r"cpu family\s*: (.*)", proc("cpuinfo"))
    number = re.search(r"model\s*: (.*)", proc("cpuinfo"))
    processor = model[1] if model else platform.machine()
    processor += f" (family {family[1]}, model {number[1]})" if family and number else ""
    processor += ", in a virtual machine" if " hypervisor" in proc("cpuinfo") else ""
    build = fastrope.build_info()
    runtimes = sorted(set(re.findall(r"/\S*/lib(?:g|i)?omp[^/\s]*", proc("self/maps"))))
    threads = "1 thread" if THREADS == 1 else f"{THREADS} threads"
    return {
        "Hardware": f"{processor}, {threads}, {MEMORY / 2**30:.0f} GiB",
        "fastrope": f"{build.compiler}, {build.instruction_set} kernels",
        "OpenMP runtimes loaded": ", ".join(Path(path).name for path in runtimes) or "unknown",
        "Packages": ", ".join(f"{name} {version(name)}" for name in PACKAGES),
    }


def provenance(setup: dict[str, str]) -> str:
    return paragraph(f"Measured on {setup['Hardware']}; {setup['fastrope']}.")


def anchor(section: Section) -> str:
    return re.sub(r"[^a-z0-9 -]", "", section.title.lower()).replace(" ", "-")


def write_blocks(path: Path, blocks: list[str]) -> None:
    path.write_text("\n\n".join(block for block in blocks if block) + "\n")


def write_page(folder: Path, sizes: Sizes) -> None:
    paths = {name: folder / "results" / f"{name}.json" for name in SECTIONS}
    results = {name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()}
    (folder / "plots").mkdir(exist_ok=True)
    sections = {
        name: render(results[name], folder / "plots")
        for name, (_, render) in SECTIONS.items()
        if render and name in results
    }
    usual = mode(results[name]["environment"]["Hardware"] for name in sections)
    summary = ([f"[{part.title}](#{anchor(part)})", part.headline] for part in sections.values())
    blocks = ["# Comparison with other libraries", paragraph(INTRODUCTION.format(hardware=usual))]
    blocks.append(table(["Section", "Result"], summary))
    for name, section in sections.items():
        setup = results[name]["environment"]
        blocks += [f"## {section.title}", section.plot, *section.text]
        blocks.append("" if setup["Hardware"] == usual else provenance(setup))
        if section.tables:
            blocks.append(f"[The tables](results/{name}.md) have every figure.")
            legend = TABLE_LEGEND.format(anchor=anchor(section), name=name)
            legend += PEER_LEGEND if any(PEERS[0] in block for block in section.tables) else ""
            # That page is one folder down, so the links to other pages must go up.
            text = (re.sub(r"\]\((?=\w+\.md)", "](../", block) for block in section.text)
            page = [f"# {section.title}", paragraph(legend), *text]
            page += [provenance(setup), *section.tables]
            write_blocks(folder / "results" / f"{name}.md", page)
    blocks += ["## Method", paragraph(REPRODUCING)]
    setups: dict[str, list[str]] = {}
    for name, result in results.items():
        setups.setdefault(json.dumps(result["environment"]), []).append(name)
    for members, names in setups.items():
        blocks.append(table(["Sections", ", ".join(names)], json.loads(members).items()))
    points = (paragraph("- " + point.format(trial=sizes.trial)) for point in METHOD)
    blocks.append("\n".join(point.replace("\n", "\n  ") for point in points))
    write_blocks(folder / "comparison.md", blocks)


def save(path: Path, result: Row) -> None:
    """To six digits, with a line for each member."""
    short = json.loads(json.dumps(result), parse_float=lambda text: float(f"{float(text):.6g}"))
    members = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in short.items())
    path.write_text("{\n" + ",\n".join(members) + "\n}\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/compare", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--smoke", action="store_true", help="tiny sizes, to a scratch folder")
    parser.add_argument("--render", action="store_true", help="only write the page and plots")
    parser.add_argument(
        "--seconds", type=float, default=math.inf, help="begin no new piece after this long"
    )
    arguments = parser.parse_args()
    for name in arguments.sections:
        if name not in SECTIONS:
            parser.error(f"there is no section {name!r}; there are {', '.join(SECTIONS)}")

    sizes = SMOKE if arguments.smoke else Sizes()
    folder = Path(tempfile.gettempdir()) / "fastrope-smoke" if arguments.smoke else ROOT / "docs"
    (folder / "results").mkdir(parents=True, exist_ok=True)
    deadline = time.perf_counter() + arguments.seconds
    failed = []
    for name in [] if arguments.render else arguments.sections or SECTIONS:
        print(name)
        start = time.perf_counter()
        pieces = Pieces(name, sizes, deadline)
        try:
            result = SECTIONS[name][0](sizes, pieces)
        except OutOfTimeError as error:
            raise SystemExit(f"  {error}; run {name} again to go on") from None
        except RuntimeError as error:
            print(f"  FAILED: {error}")
            failed.append(name)
            continue
        save(folder / "results" / f"{name}.json", {"environment": environment()} | result)
        pieces.discard()
        print(f"  took {time.perf_counter() - start:.0f} s")
    write_page(folder, sizes)
    print(f"wrote {folder / 'comparison.md'}")
    if failed:
        raise SystemExit(f"these sections failed, and keep their old figures: {', '.join(failed)}")


if __name__ == "__main__":
    main()
