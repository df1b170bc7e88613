"""The neural operator in examples/darcy: its data, its committed weights and its training."""

import sys
from pathlib import Path

import numpy as np
import pytest

torch = pytest.importorskip("torch")
pytest.importorskip("scipy")
ROOT = Path(__file__).resolve().parents[2]
if not (ROOT / "examples").is_dir():
    pytest.skip("the source distribution has no examples", allow_module_level=True)
sys.path.insert(0, str(ROOT / "examples" / "darcy"))

import data  # noqa: E402
import fitting  # noqa: E402
import flow  # noqa: E402
import network  # noqa: E402
import rivals  # noqa: E402
import weights  # noqa: E402

WEIGHTS = ROOT / "examples" / "darcy" / "weights"


def test_the_solver_finds_the_known_peak_of_a_uniform_field():
    # By its Fourier series, the solution of -Laplacian u = 1 is 0.0736714 in the middle.
    assert 3 * flow.solve(np.full((65, 65), 3.0))[32, 32] == pytest.approx(0.0736714, rel=5e-4)


def test_the_solver_converges_on_a_field_of_two_values():
    a = flow.random_field(0, 12)
    coarse, middle, fine = (
        flow.solve(np.kron(a, np.ones((n, n))))[n // 2 :: n, n // 2 :: n] for n in (1, 3, 9)
    )
    assert np.linalg.norm(middle - fine) < 0.3 * np.linalg.norm(coarse - fine)
    assert np.array_equal(flow.random_field(0, 36)[1::3, 1::3], a)


@torch.no_grad()
def test_the_prediction_is_the_one_that_the_cpp_example_must_make():
    field, expected = (
        torch.from_numpy(np.load(ROOT / "tests" / "examples" / "arrays" / f"darcy_{name}.npy"))
        for name in ("field", "prediction")
    )
    signs = torch.where(field == flow.HIGH, 1.0, -1.0)
    found = 0.01 * network.predict(weights.load(WEIGHTS), signs[None], 0.5)[0]
    assert fitting.relative_errors(found, expected) < 1e-5


def test_the_committed_weights_solve_new_fields_and_need_their_logits():
    trained, fields = weights.load(WEIGHTS), data.test_set(32, 8)
    assert fitting.mean_error(trained, fields) < 0.02
    for layer in trained.layers:
        layer.attention.logit_bound = 0
    assert fitting.mean_error(trained, fields) > 0.05


def test_weights_are_written_again_byte_for_byte(tmp_path):
    weights.save(weights.load(WEIGHTS), tmp_path)
    assert sorted(x.name for x in tmp_path.iterdir()) == sorted(x.name for x in WEIGHTS.iterdir())
    assert all(x.read_bytes() == (WEIGHTS / x.name).read_bytes() for x in tmp_path.iterdir())


def test_the_rival_without_logits_is_attention_with_the_bias_alone():
    torch.manual_seed(0)
    alone, x = rivals.MODELS["bias"]().layers[0].attention, torch.randn(2, 5, 7, network.WIDTH)
    layer = network.GridAttention(network.WIDTH, network.HEADS, 2, head_size=1)
    layer.load_state_dict(alone.state_dict())
    layer.logit_bound = 0
    torch.testing.assert_close(alone(x), layer(x))


def test_training_learns():
    torch.manual_seed(0)
    model, fields = network.Transformer(), data.test_set(8, 16)
    assert fitting.mean_error(model, fields) > 0.5
    fitting.train(model, [fields], steps=40, seed=0)
    assert fitting.mean_error(model, fields) < 0.2
