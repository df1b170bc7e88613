"""Each keyword reaches the option of its name, and a wrong one is refused by name."""

import fastrope
import numpy as np
import pytest
from definition import assert_attends, attention, bounded_tokens, distance, lags, tokens
from fastrope import rope_attention

ROPE = fastrope.Rotary(16, "half_split", base=100.0)
Q, K, V = tokens(0)
T = lags(Q, K)
RNG = np.random.default_rng(1)
MASK = RNG.random((2, 1, 24, 40)) < 0.6
TERMS = RNG.standard_normal((4, 24, 40))
BY_LAG = RNG.standard_normal((63, 4))
POSITIONS = RNG.integers(0, 1000, (2, 40))
SINKS = [1.0, 2.0, 3.0, 4.0]
SLOPES = np.array([0.25, 0.0625, 0.015625, 0.00390625])[:, None, None]


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({"causal": True}, {"visible": T >= 0}),
        ({"scale": 0.4}, {"scale": 0.4}),
        ({"query_offset": 3}, {"query_offset": 3}),
        ({"left_window": 5}, {"visible": T <= 5}),
        ({"right_window": np.int64(2)}, {"visible": T >= -2}),
        ({"mask": MASK}, {"visible": MASK}),
        ({"mask": MASK[0, 0, 0]}, {"visible": MASK[0, 0, 0]}),
        ({"additive_mask": TERMS}, {"bias": TERMS}),
        ({"lag_bias": fastrope.LagBias(-23, BY_LAG)}, {"bias": BY_LAG.T[:, T + 23]}),
        ({"lag_bias": fastrope.LagBias.alibi(4)}, {"bias": -SLOPES * abs(T)}),
        ({"soft_cap": 2}, {"soft_cap": 2}),
        ({"sink_logits": SINKS}, {"sinks": SINKS}),
        ({"query_positions": POSITIONS[:, :24]}, {"query_positions": POSITIONS[:, None, :24]}),
        ({"key_positions": POSITIONS[0].tolist()}, {"key_positions": POSITIONS[0]}),
    ],
    ids=lambda options: "+".join(options),
)
def test_an_option_means_what_the_definition_says(options, terms):
    result = rope_attention(Q, K, V, ROPE, log_sum_exp=True, **options)
    assert_attends(result.output, Q, K, V, ROPE, within=1e-10, **terms)
    assert distance(result.log_sum_exp, attention(Q, K, V, ROPE, **terms)[1]) < 1e-10
    assert distance(result.output, rope_attention(Q, K, V, ROPE)) > 0.05


def test_none_is_the_default_of_every_option():
    nothing = dict.fromkeys(fastrope.Options.__annotations__)
    assert_attends(rope_attention(Q, K, V, ROPE, **nothing), Q, K, V, ROPE)


def test_padded_and_packed_batches_are_separate_sequences():
    padded = rope_attention(Q, K, V, ROPE, query_lengths=[24, 10], key_lengths=[30, 40])
    assert_attends(padded[0], Q[0], K[0, :, :30], V[0, :, :30], ROPE)
    assert_attends(padded[1, :, :10], Q[1, :, :10], K[1], V[1], ROPE)
    assert not padded[1, :, 10:].any()
    starts = {"query_starts": [0, 4, 24], "key_starts": np.array([0, 15, 40], np.int32)}
    packed = rope_attention(Q[0], K[0], V[0], ROPE, reports=True, **starts)
    assert_attends(packed.output[:, 4:], Q[0, :, 4:], K[0, :, 15:], V[0, :, 15:], ROPE)
    assert len(packed.reports) == 2 * 4


@pytest.mark.parametrize("method", ["naive", "tiled", "fft", "low_rank"])
def test_a_forced_method_runs_within_its_plan(method):
    q, k, v = bounded_tokens(2, 300)
    rope = fastrope.Rotary(2, "interleaved")
    options = {"method": method, "tolerance": 1e-2, "scale": 0.7}
    (plan,) = fastrope.plan_attention(q, k, v, rope, **options)
    result = rope_attention(q, k, v, rope, reports=True, **options)
    (report,) = result.reports
    assert plan.method == report.method == method
    assert (plan.degree, plan.terms) == (report.degree, report.terms)
    assert (report.terms > report.degree > 0) == (method in ("fft", "low_rank"))
    assert report.error_bound <= plan.error_bound <= 1e-2
    assert plan.memory > 0 and report.reason and result.log_sum_exp is None
    bound = report.error_bound + report.rounding_bound + 1e-13  # for the definition's own rounding
    assert_attends(result.output, q, k, v, rope, within=bound, scale=0.7)


def test_quantized_meets_a_relative_tolerance():
    q, k, v = tokens(3, m=40, n=900, heads=1, key_heads=1, batch=1, dtype=np.float32)
    v *= 1000
    options = {"method": "quantized", "relative_tolerance": 0.01}
    result = rope_attention(q, k, v, ROPE, reports=True, **options)
    report = result.reports[0]
    assert (report.method, report.exact_rows) == ("quantized", 0)
    assert 0.01 < report.error_bound <= 0.01 * np.abs(v).max()
    assert_attends(result.output, q, k, v, ROPE, within=report.error_bound)
    with pytest.raises(fastrope.InvalidArgument, match="relative_tolerance is -1"):
        rope_attention(q, k, v, ROPE, relative_tolerance=-1)


def test_value_bounds_let_decoding_drop_keys():
    q, k, v = tokens(3, m=1, n=8192, heads=1, key_heads=1, batch=1, dtype=np.float32)
    bounds = fastrope.bound_values(v)
    assert np.array_equal(bounds, np.abs(v).max(-1, keepdims=True))
    for promise in ({"value_bounds": bounds}, {"value_bound": bounds.max()}):
        options = {"method": "sparse", "tolerance": 0.05, "scale": 1.0, **promise}
        result = rope_attention(q, k, v, ROPE, reports=True, **options)
        assert result.reports[0].kept_share < 0.5
        assert_attends(result.output, q, k, v, ROPE, within=result.reports[0].error_bound, scale=1)


def test_the_instruction_set_is_the_best_unless_forced():
    def kernels(**options):
        return rope_attention(Q, K, V, ROPE, reports=True, **options).reports[0].instruction_set

    assert kernels() == fastrope.build_info().instruction_set
    assert kernels(instruction_set="portable") == "portable"


def test_progress_rises_to_one_and_can_cancel():
    shares = []
    rope_attention(Q, K, V, ROPE, progress=shares.append)
    assert len(shares) > 1 and shares == sorted(shares) and shares[-1] == 1
    with pytest.raises(fastrope.Cancelled, match="cancelled the call"):
        rope_attention(Q, K, V, ROPE, progress=lambda done: False)
    with pytest.raises(ZeroDivisionError):
        rope_attention(Q, K, V, ROPE, progress=lambda done: 1 / 0)


def test_recorders_see_the_calls_in_their_own_block():
    with fastrope.record_reports() as outer:
        output = rope_attention(Q, K, V, ROPE, method="naive")
        with fastrope.record_reports() as inner:
            fastrope.rope_attention_backward(Q, K, V, output, ROPE)
    rope_attention(Q, K, V, ROPE)
    assert [call.kind for call in outer] == ["forward", "backward"]
    assert inner == outer[1:]
    assert [report.method for report in outer[0].reports] == ["naive"] * 8


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"casual": True}, TypeError, "no option 'casual'; did you mean 'causal'"),
        ({"parallel_for": None}, TypeError, "no option 'parallel_for'"),
        ({"causal": "no"}, TypeError, "causal is 'no'; it must be True or False"),
        ({"reports": 1}, TypeError, "reports is 1"),
        ({"left_window": 2.5}, TypeError, "left_window is 2.5; it must be an integer"),
        ({"left_window": True}, TypeError, "left_window is True"),
        ({"tolerance": "1e-2"}, TypeError, "tolerance is '1e-2'"),
        ({"key_lengths": [1.0, 2.0]}, TypeError, "key_lengths holds float64"),
        ({"page_table": [[0], [1, 2]]}, TypeError, "page_table .* rectangular"),
        ({"lag_bias": BY_LAG}, TypeError, "lag_bias .* must be a LagBias"),
        ({"progress": True}, TypeError, "progress is True"),
        ({"method": "fast"}, ValueError, "method is 'fast'; it must be one of 'automatic'"),
        ({"query_offset": 2**63}, ValueError, "query_offset is 9223372036854775808"),
        ({"threads": 2**40}, ValueError, "threads is 1099511627776"),
        ({"memory_limit": -1}, ValueError, "memory_limit is -1"),
        ({"key_lengths": []}, ValueError, "key_lengths is empty"),
        ({"key_positions": POSITIONS.T}, ValueError, r"key_positions has the shape \(40, 2\)"),
        ({"page_table": [[0, 1]], "key_lengths": [1, 1]}, ValueError, "page_table has 1 rows"),
        ({"mask": TERMS}, TypeError, "mask holds float64; it must hold bool"),
        ({"mask": np.ones(40, np.int64)}, TypeError, "mask holds int64; it must hold bool"),
        ({"additive_mask": TERMS > 0}, TypeError, "additive_mask holds bool"),
        ({"key_positions": POSITIONS[:, None]}, ValueError, "first axis must have 1 entries"),
    ],
)
def test_a_bad_option_is_named(options, error, words):
    with pytest.raises(error, match=words):
        rope_attention(Q, K, V, ROPE, **options)


def test_the_library_errors_keep_their_class_and_message():
    with pytest.raises(fastrope.InvalidArgument) as caught:
        rope_attention(Q, K, V, ROPE, tolerance=-1)
    assert str(caught.value) == "fastrope: options.tolerance is -1; it must be finite and >= 0"
    assert isinstance(caught.value, ValueError) and isinstance(caught.value, fastrope.Error)
    with pytest.raises(fastrope.MethodUnavailable, match="low_rank") as caught:
        rope_attention(Q, K, V, ROPE, method="low_rank", tolerance=0.1, soft_cap=1.0)
    assert isinstance(caught.value, RuntimeError)
    with pytest.raises(fastrope.LimitExceeded, match="memory_limit"):
        options = {"method": "low_rank", "tolerance": 1e-2, "memory_limit": 10}
        rope_attention(*bounded_tokens(0, 300), fastrope.Rotary.none(), **options)


@pytest.mark.parametrize(
    ("keyword", "hint"),
    [
        ("softmax_scale", "'scale'"),
        ("sliding_window", "'left_window'"),
        ("cu_seqlens_k", "'key_starts'"),
        ("attn_mask", "'mask'"),
        ("tolerence", "'tolerance'"),
        ("dropout_p", "no dropout"),
        ("soft_prompt", "Options lists them"),
    ],
)
def test_the_hint_for_a_keyword_goes_by_its_meaning(keyword, hint):
    x = np.ones((2, 2))
    with pytest.raises(TypeError, match=f"no option '{keyword}';.*{hint}"):
        fastrope.rope_attention(x, x, x, fastrope.Rotary.none(), **{keyword: 1})


@pytest.mark.parametrize("shape", [(2**32 + 1, 64), (2**17, 2**17, 2**4, 64), (2**30, 2**17)])
def test_a_shape_past_a_limit_is_refused_before_its_result_is_allocated(shape):
    huge, x = np.broadcast_to(np.float32(1), shape), np.ones((2, 64), np.float32)
    rope = fastrope.Rotary.none()
    for call in (
        lambda: fastrope.rope_attention(huge, x, x, rope),
        lambda: fastrope.rope_attention_backward(huge, x, x, huge, rope),
        lambda: fastrope.rotate(huge, rope),
        lambda: fastrope.rotate_at(x, rope, np.broadcast_to(1, 2**32 + 1)),
        lambda: fastrope.merge_attention(*[fastrope.Result(huge, [], huge[..., 0])] * 2),
    ):
        with pytest.raises(fastrope.LimitExceeded, match="the limit"):
            call()
