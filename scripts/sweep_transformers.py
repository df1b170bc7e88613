#!/usr/bin/env python3
"""Compares fastrope with `eager` on a tiny random model of every architecture in transformers.

Prints a line for each architecture and mode, and then the counts. The exit status is 1 if any
DIFFERS: its numbers are neither those of `eager` nor those of `sdpa`, or it crashes where `eager`
does not. Each architecture runs in a forked process, with one thread and limited time and memory.
"""

import argparse
import atexit
import contextlib
import gc
import inspect
import os
import resource
import signal
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

# Some configs name a backbone on the hub, and nothing may be fetched.
os.environ["HF_HUB_OFFLINE"] = "1"

import fastrope
import fastrope.transformers
import torch
import transformers
from tiny_models import Subject, architectures, find_subject

AGREES, AS_SDPA, REFUSED, UNREACHED = "agrees", "agrees with sdpa", "refused", "does not reach us"
UNBUILT, INAPPLICABLE, DIFFERS = "could not be built", "does not apply", "DIFFERS"
# As a share of an output's largest entry. Plain averaging must be off by ten times as much.
TOLERANCE = 2e-4

Outputs = list[torch.Tensor]
Verdict = tuple[str, str]


class Inapplicable(Exception):
    """The architecture has no such mode, as an encoder does not generate."""


def floats_of(output: Any) -> Outputs:
    if isinstance(output, torch.Tensor):
        return [output] if output.is_floating_point() and output.numel() else []
    if isinstance(output, Mapping):  # Only `eager` forms the weights.
        output = [part for name, part in output.items() if "attentions" not in name]
    if isinstance(output, (list, tuple)):
        return [x for part in output for x in floats_of(part)]
    return []


def with_padding(model: Any, inputs: dict[str, Any], side: str) -> dict[str, Any]:
    """Makes a quarter of the second sequence padding."""
    first = next(iter(inputs.values()))
    if "attention_mask" not in inspect.signature(model.forward).parameters:
        raise Inapplicable("it takes no attention_mask")
    tokens = next((x for name, x in inputs.items() if name != "decoder_input_ids"), first).shape[1]
    mask = torch.ones(2, tokens, dtype=torch.long)
    mask[1, : tokens // 4] = 0
    return inputs | {"attention_mask": mask if side == "left" else mask.flip(1)}


def plain(model: Any, inputs: dict[str, Any]) -> Outputs:
    return floats_of(model(**inputs))


def padded(model: Any, inputs: dict[str, Any]) -> Outputs:
    inputs = with_padding(model, inputs, "right")
    seen = inputs["attention_mask"] == 1
    return [x[seen] if x.shape[:2] == seen.shape else x for x in plain(model, inputs)]


def generating(model: Any, inputs: dict[str, Any], **settings: Any) -> Outputs:
    """The logits of three steps, without padding and with it."""
    if not model.can_generate():
        raise Inapplicable("it does not generate")
    settings |= {"max_new_tokens": 3, "min_new_tokens": 3, "do_sample": False, "num_beams": 1}
    settings |= {"output_logits": True, "return_dict_in_generate": True, "pad_token_id": 0}
    if model.config.is_encoder_decoder:
        settings["decoder_start_token_id"] = 1
    batches = [inputs]
    if "input_ids" in inputs:
        batches.append(with_padding(model, inputs, "left"))
    return floats_of([model.generate(**batch, **settings).logits for batch in batches])


def static(model: Any, inputs: dict[str, Any]) -> Outputs:
    return generating(model, inputs, cache_implementation="static")


def compiled(model: Any, inputs: dict[str, Any]) -> Outputs:
    """The "eager" backend traces all the same. The model that we compare with is not compiled."""
    if "logits_to_keep" in inspect.signature(model.forward).parameters:
        inputs = inputs | {"logits_to_keep": 5}  # Some models then drop queries.
    if not getattr(model, "is_reference", False):
        torch.compiler.reset()
        model = torch.compile(model, backend="eager")
    return plain(model, inputs)


MODES = {mode.__name__: mode for mode in (plain, padded, generating, static, compiled)}
Mode = Callable[[Any, dict[str, Any]], Outputs]


def run(mode: Mode, model: Any, subject: Subject) -> Outputs:
    torch.manual_seed(0)
    with torch.no_grad():
        return mode(model, {name: x.clone() for name, x in subject.inputs.items()})


def distance(ours: Outputs, theirs: Outputs) -> float:
    """The largest difference in any output, as a share of that output's largest entry."""
    if [x.shape for x in ours] != [x.shape for x in theirs]:
        return float("inf")
    worst = 0.0
    for our, their in zip(ours, theirs, strict=True):
        finite = their.abs() < 1e30  # Some outputs hold a mask's lowest number.
        if finite.any():
            errors = (our - their)[finite].abs().nan_to_num(float("inf"))
            worst = max(worst, float(errors.max() / their[finite].abs().max().clamp(min=1e-20)))
    return worst


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"


def averaged(model: Any, subject: Subject) -> Outputs | None:
    """The outputs if each query is 0, or None if the model never calls fastrope."""
    attend = transformers.AttentionInterface()["fastrope"]
    calls = []

    def average(module: Any, query: torch.Tensor, *arguments: Any, **others: Any) -> Any:
        calls.append(module)
        return attend(module, 0 * query, *arguments, **others)

    transformers.AttentionInterface.register("fastrope", average)
    try:
        outputs = run(plain, model, subject)
    finally:
        transformers.AttentionInterface.register("fastrope", attend)
    return outputs if calls else None


def judge_failure(error: Exception, mode: Mode, subject: Subject) -> Verdict:
    if isinstance(error, fastrope.Error) or "InvalidArgument('fastrope:" in str(error):
        return REFUSED, describe(error)
    if isinstance(error, KeyError) and error.args == ("fastrope",):
        return REFUSED, "transformers has a fixed table of attentions for it"
    if mode is compiled:
        try:
            run(mode, subject.build("eager"), subject)
        except Exception as other:
            return UNBUILT, describe(other)
    return DIFFERS, describe(error)


def compare(mode: Mode, ours: Any, eager: Any, subject: Subject) -> Verdict:
    try:
        expected = run(mode, eager, subject)
    except Inapplicable as reason:
        return INAPPLICABLE, str(reason)
    except Exception as error:
        return UNBUILT, describe(error)
    if not any(x.isfinite().any() for x in expected):
        return UNBUILT, "eager gives no finite output"
    try:
        found = run(mode, ours, subject)
    except Exception as error:
        return judge_failure(error, mode, subject)
    if (off := distance(found, expected)) <= TOLERANCE:
        return AGREES, f"off by {off:.1e}"
    # `eager` has faults of its own. For one, it adds a mask of booleans to the logits.
    with contextlib.suppress(Exception):
        if distance(found, run(mode, subject.build("sdpa"), subject)) <= TOLERANCE:
            return AS_SDPA, f"both are off from eager by {off:.1e}"
    return DIFFERS, f"off by {off:.1e}"


def verdicts(name: str, modes: list[str]) -> Iterator[Verdict]:
    """One for each mode."""
    try:
        subject, eager = find_subject(name)
    except Exception as error:
        yield from [(UNBUILT, describe(error))] * len(modes)
        return
    eager.is_reference = True
    try:
        ours = subject.build("fastrope")
        control = averaged(ours, subject)
    except Exception as error:
        yield from [judge_failure(error, plain, subject)] * len(modes)
        return
    is_sharp = (
        control is not None and distance(control, run(plain, eager, subject)) > 10 * TOLERANCE
    )
    for mode in modes:
        if control is None and mode not in ("plain", "padded"):
            yield UNREACHED, ""
            continue
        verdict, detail = compare(MODES[mode], ours, eager, subject)
        if control is None and verdict not in (DIFFERS, REFUSED):
            verdict, detail = UNREACHED, ""
        elif verdict == AGREES and not is_sharp:
            verdict, detail = UNBUILT, "plain averaging would agree too"
        yield verdict, detail


def in_a_child(name: str, modes: list[str], seconds: int, gigabytes: int) -> list[Verdict]:
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds + 1))
            resource.setrlimit(resource.RLIMIT_DATA, (gigabytes << 30, gigabytes << 30))
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            for verdict, detail in verdicts(name, modes):
                os.write(writing, f"{verdict}\t{detail}\n".encode())
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading) as lines:
        found = [line.rstrip("\n").partition("\t")[::2] for line in lines]
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    rest = (DIFFERS, f"the process ended early, with status {status}")
    if status == -signal.SIGXCPU:
        rest = (UNBUILT, f"it takes more than {seconds} s")
    return found + [rest] * (len(modes) - len(found))


def warm_up(modes: list[str]) -> None:
    """Loads once what every child would load."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity(transformers.logging.CRITICAL)
    list(verdicts("LlamaForCausalLM", modes))
    gc.freeze()  # Otherwise each child's collector would copy all of it.
    atexit.register(gc.unfreeze)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="classes such as BertModel; by default all")
    parser.add_argument("--modes", nargs="+", choices=list(MODES), default=list(MODES))
    parser.add_argument("--seconds", type=int, default=60, help="of processor time for each")
    parser.add_argument("--gigabytes", type=int, default=6, help="of memory for each")
    arguments = parser.parse_args()
    for name in arguments.names:
        if not hasattr(transformers, name):
            parser.error(f"transformers {transformers.__version__} has no {name}")
    modes = arguments.modes
    warm_up(modes)
    counts: dict[str, Counter[str]] = {mode: Counter() for mode in modes}
    for name in arguments.names or architectures():
        found = in_a_child(name, modes, arguments.seconds, arguments.gigabytes)
        for mode, (verdict, detail) in zip(modes, found, strict=True):
            print(f"{name:48} {mode:11} {verdict:19} {detail}".rstrip(), flush=True)
            counts[mode][verdict] += 1
    for mode, count in counts.items():
        print(f"{mode}: " + ", ".join(f"{verdict} {n}" for verdict, n in count.most_common()))
    return int(any(count[DIFFERS] for count in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
