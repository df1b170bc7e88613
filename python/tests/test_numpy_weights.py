"""Ropes, their scalings, general weights and biases: their values, and their pickles."""

import copy
import pickle

import fastrope
import numpy as np
import pytest
from definition import assert_attends, lags, tokens
from fastrope import LagBias, RelativeWeights, Rotary, rope_attention, scaled

ROPE = Rotary(8, "half_split", base=1e4)
PLAIN = np.array([1, 1e-1, 1e-2, 1e-3])
Q, K, V = tokens(0)
TABLE = np.random.default_rng(1).standard_normal((63, 3))
SUPPORT = [(0, 0), (1, 5), (15, 2)]
WEIGHTS = {
    "base": ROPE,
    "none": Rotary.none(),
    "frequencies": Rotary.from_frequencies([0.3, 0.1 + 0.2], "interleaved", 1.2).starting_at(5),
    "yarn": scaled(ROPE, fastrope.YarnScaling(4.0, 256)),
    "numpy_factor": fastrope.leaky_rerope_weights(ROPE, 16, -23, 39, np.int64(2), np.float64(2)),
    "table": RelativeWeights(16, SUPPORT, -23, TABLE),
    "rotary_weights": fastrope.rotary_weights(ROPE, 16, -23, 39),
    "rerope": fastrope.rerope_weights(ROPE, 16, -23, 39, window=4),
    "leaky": fastrope.leaky_rerope_weights(ROPE, 16, -23, 39, window=4, factor=2),
    "xpos": fastrope.xpos_weights(ROPE, 16, -23, 39, scale_base=64),
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_weights_and_their_copies_attend_by_the_definition(name):
    weights = WEIGHTS[name]
    output = rope_attention(Q, K, V, weights)
    assert_attends(output, Q, K, V, weights, within=1e-10)
    for other in (pickle.loads(pickle.dumps(weights)), copy.deepcopy(weights)):
        assert repr(other) == repr(weights)
        assert np.array_equal(rope_attention(Q, K, V, other), output)


def test_a_pickle_of_the_first_release_loads():
    saved = (
        b"ccopy_reg\n_reconstructor\n(cfastrope\nRotary\nc__builtin__\nobject\nNtR"
        b"(V('rotary', 1, 100.0, [1.0, 0.1], 1.0, 2, 1, [0, 0])\nNtb."
    )
    assert pickle.loads(saved) == Rotary(4, "half_split", 100).starting_at(2)


def test_a_rope_is_a_value():
    assert ROPE.frequencies == pytest.approx(PLAIN)
    assert (ROPE.size, ROPE.pairing, ROPE.base, ROPE.axes) == (8, "half_split", 1e4, 1)
    assert {ROPE, Rotary(8, "half_split")} == {ROPE} != {Rotary(8, "interleaved")}
    for rope in (ROPE, WEIGHTS["frequencies"], fastrope.with_sections(ROPE, [1, 3])):
        assert eval(repr(rope)) == rope == copy.deepcopy(rope)
    with pytest.raises(AttributeError):
        ROPE.base = 2.0


YARN = fastrope.YarnScaling(4.0, 1000, beta_fast=20, beta_slow=0.2, mscale=2, mscale_all_dim=1)
LLAMA3 = fastrope.Llama3Scaling(8.0, 1000, low_freq_factor=2, high_freq_factor=10)
FACTORS = {"short_factor": [1, 2, 3, 4], "long_factor": np.array([5.0, 6, 7, 8])}
MSCALES = {"short_mscale": 1.1, "long_mscale": 1.3}


@pytest.mark.parametrize(
    ("scaling", "multipliers", "attention_factor"),
    [
        (fastrope.LinearScaling(4), 0.25, 1),
        (fastrope.DynamicNtkScaling(7.0, 100, 200), [1, 1 / 2, 1 / 4, 1 / 8], 1),
        (fastrope.NtkAlphaScaling(27.0), [1, 1 / 3, 1 / 9, 1 / 27], 1),
        (fastrope.ProportionalScaling(0.5, 4.0), [0.25, 0.25, 0, 0], 1),
        (YARN, [1, 0.75, 0.5, 0.25], (10 + 2 * np.log(4)) / (10 + np.log(4))),
        (LLAMA3, [1, 1, 1 / 8, 1 / 8], 1),
        (fastrope.LongRopeScaling(2, 99, 50, **FACTORS, **MSCALES), 1 / np.arange(1, 5), 1.1),
        (fastrope.LongRopeScaling(2, 99, 100, *FACTORS.values(), 1.5), 1 / np.arange(5, 9), 1.5),
    ],
)
def test_a_scaling_takes_its_fields_in_the_right_places(scaling, multipliers, attention_factor):
    rope = scaled(ROPE, scaling)
    assert rope.frequencies == pytest.approx(PLAIN * multipliers)
    assert rope.attention_factor == pytest.approx(attention_factor)


def test_positions_on_several_axes():
    assert fastrope.with_interleaved_sections(ROPE, [2, 2]).pair_axes == (0, 1, 0, 1)
    rope = fastrope.axial_rotary(8, "interleaved", 2, base=100)
    assert rope.pair_axes == (0, 0, 1, 1) and rope.frequencies == pytest.approx([1, 0.1, 1, 0.1])
    grid = np.array(np.divmod(np.arange(40), 8))
    output = rope_attention(Q, K, V, rope, query_positions=grid[:, :24], key_positions=grid)
    by_pair = grid[list(rope.pair_axes)].T
    assert_attends(output, Q, K, V, rope, query_positions=by_pair[:24], key_positions=by_pair)


def test_positions_with_the_batch_before_the_axes_are_refused():
    rope = fastrope.with_sections(ROPE, [2, 1, 1])
    swapped = np.zeros((2, 3, 40), np.int64)
    for call in (
        lambda: rope_attention(Q, K, V, rope, key_positions=swapped),
        lambda: fastrope.plan_attention(Q, K, V, rope, key_positions=swapped),
        lambda: fastrope.rotate_at(K, rope, swapped),
        lambda: fastrope.shift_rotated(K, rope, swapped.reshape(6, 40)),
    ):
        with pytest.raises(ValueError, match="first axis must have 3 entries"):
            call()


def test_ready_made_weights_follow_their_formulas():
    def at(name, lag):
        return WEIGHTS[name].table[lag + 23]

    assert_attends(rope_attention(Q, K, V, WEIGHTS["rotary_weights"]), Q, K, V, ROPE)
    assert at("rerope", 30) == pytest.approx(at("rotary_weights", 4))
    assert at("leaky", 30) == pytest.approx(at("rotary_weights", 17))
    corner = WEIGHTS["xpos"].support.index((0, 0))
    assert at("xpos", 32)[corner] == pytest.approx(np.cos(32) * (0.4 / 1.4) ** 0.5)
    assert (WEIGHTS["xpos"].dimension, WEIGHTS["xpos"].last_lag) == (16, 39)


def test_a_numpy_table_is_copied():
    table = TABLE.copy()
    weights = RelativeWeights(16, np.array(SUPPORT), -23, table)
    table[:] = 0
    assert np.array_equal(weights.table, TABLE) and not weights.table.flags.writeable
    assert (weights.dimension, weights.support, weights.last_lag) == (16, SUPPORT, 39)


def test_biases_and_their_copies():
    buckets = np.arange(32.0).reshape(8, 4) / 10
    t5 = LagBias.t5(buckets, bidirectional=True, max_distance=16)
    assert [t5(2, lag) for lag in (0, 1, 1000, -1)] == buckets[[0, 1, 3, 5], 2].tolist()
    assert LagBias.alibi_with_slopes([0.5, 2.0])(1, -3) == -6
    for bias in (t5, LagBias.alibi(4), LagBias(-23, TABLE[:, :1])):
        terms = np.vectorize(bias)(np.arange(4)[:, None, None], lags(Q, K))
        output = rope_attention(Q, K, V, ROPE, lag_bias=pickle.loads(pickle.dumps(bias)))
        assert_attends(output, Q, K, V, ROPE, bias=terms)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Rotary(7, "half_split"), ValueError, "size is 7; it must be even"),
        (lambda: Rotary(8, "half"), ValueError, "pairing is 'half'; it must be one of"),
        (lambda: Rotary(8, 1e4), TypeError, "pairing is 10000.0"),
        (lambda: scaled(ROPE, {"factor": 2}), TypeError, "scaling is of type dict"),
        (lambda: scaled(ROPE, fastrope.LinearScaling(0.5)), ValueError, "factor is 0.5"),
        (lambda: scaled(ROPE, fastrope.YarnScaling(2, 1.5)), TypeError, "embeddings is 1.5"),
        (lambda: RelativeWeights(4, SUPPORT, 0, TABLE), ValueError, r"support\[1\] is \(1, 5\)"),
        (lambda: RelativeWeights(16, [1, 2], 0, TABLE), ValueError, r"support\[0\] is 1"),
        (lambda: RelativeWeights(16, SUPPORT, 0, TABLE[0]), ValueError, "table has the shape"),
        (lambda: fastrope.rotary_weights(None, 8, 0, 1), TypeError, "rope is None"),
        (lambda: LagBias(0, [[np.nan]]), ValueError, "it must be finite"),
    ],
)
def test_bad_weights_are_named(make, error, words):
    with pytest.raises(error, match=words):
        make()
