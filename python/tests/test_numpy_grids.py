"""A bias on a grid, and the gradient of a bias's table, without PyTorch."""

import copy
import pickle

import numpy as np
import pytest
from definition import assert_attends, attention, distance, grid_rows, tokens
from fastrope import InvalidArgument, LagBias, Rotary, rope_attention, rope_attention_backward

ROPE = Rotary(16, "half_split")


def on_grid(extents, columns=4):
    """q, k, v, a table, and the row of that table for each query and key."""
    rows = grid_rows(extents)
    table = 2 * np.random.default_rng(1).standard_normal((rows.max() + 1, columns))
    return *tokens(0, m=len(rows), n=len(rows)), table, rows


@pytest.mark.parametrize("extents", [(7,), (3, 5), (2, 3, 4), (4, 1)])
@pytest.mark.parametrize("columns", [1, 4])
def test_a_bias_on_a_grid_is_the_definition(extents, columns):
    q, k, v, table, rows = on_grid(extents, columns)
    found = rope_attention(q, k, v, ROPE, lag_bias=LagBias.on_grid(extents, table))
    assert_attends(found, q, k, v, ROPE, bias=table.T[:, rows])
    assert distance(found, attention(q, k, v, ROPE, bias=table.T[:, rows.T])[0]) > 0.5


def test_it_copies_its_table_and_can_be_pickled():
    q, k, v, table, rows = on_grid((3, 5))
    bias, terms = LagBias.on_grid(np.array([3, 5]), table), table.T[:, rows]
    assert bias(2, 1) == table[len(table) // 2 + 1, 2]
    table[:] = 0
    for same in (bias, copy.deepcopy(bias), pickle.loads(pickle.dumps(bias))):
        assert_attends(rope_attention(q, k, v, ROPE, lag_bias=same), q, k, v, ROPE, bias=terms)


def test_the_gradient_of_the_table_is_the_slope_of_the_definition():
    q, k, v, table, rows = on_grid((3, 5))
    d_output, bias = q[..., :8], LagBias.on_grid((3, 5), table)
    found = rope_attention_backward(q, k, v, d_output, ROPE, lag_bias=bias, request=["lag_bias"])
    step = 1e-6 * np.random.default_rng(2).standard_normal(table.shape)
    above, below = (attention(q, k, v, ROPE, bias=(table + s).T[:, rows])[0] for s in (step, -step))
    change = (d_output * (above - below)).sum() / 2
    assert abs(change) > 1e-6
    assert (found.d_lag_bias * step).sum() == pytest.approx(change, rel=1e-6)
    assert rope_attention_backward(q, k, v, d_output, ROPE, lag_bias=bias).d_lag_bias is None


def test_bad_input_is_named():
    q, k, v, table, _ = on_grid((3, 5))
    with pytest.raises(InvalidArgument, match="44 rows.* 45 offsets"):
        LagBias.on_grid((3, 5), table[1:])
    with pytest.raises(InvalidArgument, match="extents is 4"):
        LagBias.on_grid((3, 5, 1, 1), table)
    with pytest.raises(TypeError, match="extents"):
        LagBias.on_grid((3.5, 5), table)
    with pytest.raises(InvalidArgument, match="14.*15|15.*14"):
        rope_attention(q[:, :, 1:], k, v, ROPE, lag_bias=LagBias.on_grid((3, 5), table))
    for bias in (None, LagBias.alibi(4)):
        with pytest.raises(InvalidArgument, match="lag_bias"):
            rope_attention_backward(q, k, v, q[..., :8], ROPE, lag_bias=bias, request=["lag_bias"])
