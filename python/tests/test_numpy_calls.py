"""The calls beside attention: gradients, merging, rotation, caches and Toeplitz products."""

import fastrope
import numpy as np
import pytest
from definition import assert_attends, attention, distance, lags, tokens, turned
from fastrope import Q8Array, rope_attention, rope_attention_backward

ROPE = fastrope.Rotary.from_frequencies([1.0, 0.3, 0.01], "half_split", attention_factor=1.1)
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("reuses_forward", [False, True])
def test_gradients_match_finite_differences(reuses_forward):
    point = [*tokens(1), RNG.standard_normal((63, 3)), RNG.standard_normal(4)]
    d_output = RNG.standard_normal((2, 4, 24, 8))

    def weights_of(table):
        return fastrope.RelativeWeights(16, [(0, 0), (1, 5), (15, 2)], -23, table)

    def loss(q, k, v, table, sinks):
        output, _ = attention(q, k, v, weights_of(table), visible=lags(q, k) >= 0, sinks=sinks)
        return (d_output * output).sum()

    q, k, v, table, sinks = point
    weights, options = weights_of(table), {"causal": True, "sink_logits": sinks}
    if reuses_forward:
        options["forward"] = rope_attention(q, k, v, weights, log_sum_exp=True, **options)
    request = ["table", "sink_logits"]
    found = rope_attention_backward(q, k, v, d_output, weights, request=request, **options)
    gradients = found.dq, found.dk, found.dv, found.d_table, found.d_sink_logits
    for at, gradient in enumerate(gradients):
        step = 1e-6 * RNG.standard_normal(point[at].shape)
        up, down = (loss(*point[:at], point[at] + s, *point[at + 1 :]) for s in (step, -step))
        assert (gradient * step).sum() == pytest.approx((up - down) / 2, rel=1e-5)


def test_the_backward_pass_names_what_it_cannot_take():
    q, k, v = tokens(2)
    plain = rope_attention(q, k, v, ROPE, reports=True)
    assert rope_attention_backward(q, k, v, plain.output, ROPE).d_table is None
    for options, error, words in [
        ({"forward": plain}, ValueError, "forward has no log_sum_exp"),
        ({"forward": plain.output}, TypeError, "forward is of type ndarray"),
        ({"request": "table"}, TypeError, "request is 'table'; it must be a list"),
        ({"request": ["mask"]}, ValueError, "request is 'mask'"),
        ({"request": ["table"]}, ValueError, "table"),
    ]:
        with pytest.raises(error, match=words):
            rope_attention_backward(q, k, v, plain.output, ROPE, **options)


def test_merged_parts_are_the_whole():
    q, k, v = tokens(3)
    first, second = (
        rope_attention(q, k[:, :, a:b], v[:, :, a:b], ROPE, query_offset=16 - a, log_sum_exp=True)
        for a, b in ((0, 15), (15, 40))
    )
    before = first.output.copy()
    merged = fastrope.merge_attention(first, second)
    assert_attends(merged.output, q, k, v, ROPE)
    assert distance(merged.log_sum_exp, attention(q, k, v, ROPE)[1]) < 1e-12
    assert merged.reports[0].rounding_bound > first.reports[0].rounding_bound > 0
    assert merged.reports[0].instruction_set == first.reports[0].instruction_set
    assert np.array_equal(first.output, before)


def test_rotating_and_shifting():
    q, k, v = tokens(4)
    positions = RNG.integers(-99, 99, (2, 40))
    rotated = fastrope.rotate(k, ROPE)
    assert_attends(rope_attention(q, rotated, v, ROPE, keys_rotated=True), q, k, v, ROPE)
    for found, expected in [
        (fastrope.rotate(k, ROPE, 7), np.arange(7, 47)),
        (fastrope.rotate_at(k, ROPE, positions), positions[:, None]),
        (fastrope.shift_rotated(rotated, ROPE, -3), np.arange(-3, 37)),
        (fastrope.shift_rotated(rotated, ROPE, positions[0]), np.arange(40) + positions[0]),
    ]:
        assert distance(found, turned(k, expected, ROPE)) < 1e-12
    assert fastrope.rotate(k, ROPE, out=k) is k and np.array_equal(k, rotated)


def test_q8_blocks_are_a_scale_and_32_bytes():
    x = RNG.standard_normal((3, 5, 64)).astype(np.float32)
    quantised = Q8Array.quantize(x)
    blocks = quantised.blocks.view([("scale", np.float16), ("values", np.int8, 32)])
    by_hand = blocks["scale"].astype(np.float32)[..., None] * blocks["values"]
    assert quantised.shape == x.shape
    assert np.array_equal(quantised.dequantize(), by_hand.reshape(x.shape))
    assert np.array_equal(quantised[::-1, 1:].dequantize(), quantised.dequantize()[::-1, 1:])
    assert distance(quantised.dequantize(), x) < 0.02
    with pytest.raises(ValueError, match="33 bytes a token"):
        Q8Array(np.zeros((2, 33), np.uint8))
    with pytest.raises(ValueError, match="q8_0 needs whole blocks"):
        Q8Array(np.zeros((2, 35), np.uint8)[:, :34]).dequantize()


def test_a_paged_8_bit_cache():
    q, k, v = tokens(5, m=3, n=20, d=32, dv=32, dtype=np.float32)
    pages = np.array([[4, 0, 2], [5, 1, 3]])
    slots = pages[:, np.arange(20) // 8] * 8 + np.arange(20) % 8
    keys, values = Q8Array(np.zeros((6, 2, 8, 34), np.uint8)), np.zeros((6, 2, 8, 32), np.float16)
    fastrope.write_to_cache(k, v, keys, values, slots, ROPE, np.arange(20))
    paging = {"page_table": pages, "key_lengths": [20, 20], "keys_rotated": True}
    assert_attends(rope_attention(q, keys, values, ROPE, **paging), q, k, v, ROPE, within=0.1)
    fastrope.write_to_cache(k, None, values, None, slots, fastrope.Rotary.none())
    assert np.array_equal(values[4], k[0, :, :8].astype(np.float16))
    with pytest.raises(ValueError, match="value_cache is None"):
        fastrope.write_to_cache(k, v, keys, None, slots, ROPE, np.arange(20))


@pytest.mark.parametrize(("dtype", "within"), [(np.float32, 1e-3), (np.float64, 1e-11)])
def test_toeplitz_products(dtype, within):
    diagonals = RNG.standard_normal(699).astype(dtype)
    dense = diagonals[np.arange(400)[:, None] - np.arange(300) + 299]
    column, row, x = diagonals[299:], diagonals[299::-1], RNG.random((300, 3)).astype(dtype)
    for operand in (x, x[::-1, 1]):
        product = fastrope.toeplitz_product(column, row, operand)
        assert product.dtype == dtype and distance(product, dense @ operand) < within
    with pytest.raises(ValueError, match="must be equal"):
        fastrope.toeplitz_product(column, row + 1, x)
    with pytest.raises(TypeError, match="row holds float16"):
        fastrope.toeplitz_product(column, row.astype(np.float16), x)
