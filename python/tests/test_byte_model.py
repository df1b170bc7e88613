"""The model in examples/byte_model: its checkpoint, its score and its training."""

import sys
from pathlib import Path

import pytest

torch = pytest.importorskip("torch")
ROOT = Path(__file__).resolve().parents[2]
if not (ROOT / "examples").is_dir():
    pytest.skip("the source distribution has no examples", allow_module_level=True)
sys.path.insert(0, str(ROOT / "examples" / "byte_model"))

import checkpoint  # noqa: E402
from model import Averaging, ByteModel, PyTorchAttention  # noqa: E402
from training import Corpus, Recipe, as_tensor, held_out_bits, train  # noqa: E402

CHECKPOINT = ROOT / "examples" / "byte_model" / "bible.bin"
SAMPLE = (ROOT / "tests" / "examples" / "sample.txt").read_bytes()


@torch.no_grad()
def test_score_is_the_one_that_the_cpp_example_must_print():
    expected = float((ROOT / "tests" / "examples" / "sample_bits.txt").read_text())
    trained, text = checkpoint.load(CHECKPOINT), as_tensor(12 * SAMPLE)[None]

    def distance_with(heads):
        model = ByteModel(trained.config, heads)
        model.load_state_dict(trained.state_dict())
        return abs(model(text).mean() - expected)

    assert distance_with(PyTorchAttention) < 2e-5
    assert abs(trained(text).mean() - expected) < 1e-3
    assert distance_with(Averaging) > 5e-3


def test_checkpoint_is_written_again_byte_for_byte(tmp_path):
    contents = CHECKPOINT.read_bytes()
    known = [value for value, flag in enumerate(contents[56:312]) if flag]
    checkpoint.save(checkpoint.load(CHECKPOINT), known, tmp_path / "again.bin")
    assert (tmp_path / "again.bin").read_bytes() == contents
    assert len(contents) < 2_000_000


@pytest.mark.parametrize(("part", "message"), [(slice(1, None), "not a"), (slice(-9), "damaged")])
def test_damaged_checkpoint_is_refused(tmp_path, part, message):
    (tmp_path / "cut.bin").write_bytes(CHECKPOINT.read_bytes()[part])
    with pytest.raises(ValueError, match=message):
        checkpoint.load(tmp_path / "cut.bin")


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="This PyTorch lacks the optimiser.")
def test_training_learns_and_never_sees_the_held_out_text(tmp_path):
    (tmp_path / "text").write_bytes(3 * SAMPLE + SAMPLE[:-1] + b"\0")
    corpus = Corpus(tmp_path / "text", 128)
    assert bytes(corpus.training) == 3 * SAMPLE
    assert 0 not in corpus.known_bytes()
    model = train(corpus, Recipe(steps=15, context=128), "bounded", seed=0)
    assert held_out_bits(model, corpus, 128).mean() < 5  # An untrained model takes 8.
    with pytest.raises(ValueError, match="at least the context of 4096"):
        Corpus(tmp_path / "text", 4096)
