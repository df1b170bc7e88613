"""A dozen architectures of scripts/sweep_transformers.py, each of which has a habit of its own."""

import importlib
from pathlib import Path

import pytest
import transformers

FORWARD = ["plain", "padded"]
UNCOMPILED = [*FORWARD, "generating", "static"]
ARCHITECTURES = {
    "Gemma4ForCausalLM": UNCOMPILED,  # Drops queries, and their rows of the mask.
    "BigBirdPegasusForCausalLM": [*UNCOMPILED, "compiled"],  # Leaves is_causal false.
    "BridgeTowerModel": FORWARD,  # Sets is_causal in an encoder, and asks for a mask of one row.
    "ParakeetEncoder": FORWARD,  # Hides whole rows with the lowest float.
    "BartForConditionalGeneration": UNCOMPILED,  # Has cross-attention.
    "DogeForCausalLM": UNCOMPILED,  # Computes with its mask.
    "DeepseekV3ForCausalLM": UNCOMPILED,  # Has values of another width than its keys.
    "Gemma3ForConditionalGeneration": UNCOMPILED,  # Makes its own masks for generation.
    "CLIPModel": FORWARD,  # Has one class of layer for its causal and its other tower.
    "BertModel": FORWARD,
}


@pytest.fixture
def sweep(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    return importlib.import_module("sweep_transformers")


def verdicts(sweep, name, modes):
    is_newer = name in ("BertModel", "BridgeTowerModel") and transformers.__version__[:2] == "4."
    if is_newer or not hasattr(transformers, name):
        pytest.skip(f"transformers {transformers.__version__} has no {name} for fastrope")
    return list(sweep.verdicts(name, modes))


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_agrees_with_eager(sweep, name):
    found = verdicts(sweep, name, ARCHITECTURES[name])
    assert {verdict for verdict, _ in found} == {sweep.AGREES}, found


def test_an_attention_of_its_own_gets_the_mask_of_eager(sweep):
    found = verdicts(sweep, "Gemma4AudioModel", FORWARD)
    assert {verdict for verdict, _ in found} == {sweep.UNREACHED}, found


def test_a_fixed_table_of_attentions_ends_in_a_key_error(sweep):
    assert verdicts(sweep, "GPTNeoForCausalLM", ["plain"])[0][0] == sweep.REFUSED


def test_the_sweep_sees_a_loss_of_causality(sweep, monkeypatch):
    monkeypatch.setattr("fastrope.transformers.without_laziness", lambda *_: (None, {}))
    found = verdicts(sweep, "LlamaForCausalLM", UNCOMPILED)
    assert {verdict for verdict, _ in found} == {sweep.DIFFERS}, found
