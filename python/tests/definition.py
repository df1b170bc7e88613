"""Attention by its definition in NumPy, which shares no code with the library, and test inputs."""

import numpy as np


def tokens(seed, m=24, n=40, d=16, dv=8, heads=4, key_heads=2, batch=2, dtype=np.float64):
    """q, k and v whose logits are large enough that plain averaging is far off."""
    rng = np.random.default_rng(seed)
    shapes = (batch, heads, m, d), (batch, key_heads, n, d), (batch, key_heads, n, dv)
    return [(1.5 * rng.standard_normal(shape)).astype(dtype) for shape in shapes]


def bounded_tokens(seed, n, d=4):
    """One head of unit queries and keys, on which an expansion applies. The values are the keys."""
    q, k = np.random.default_rng(seed).standard_normal((2, n, d))
    q, k = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (q, k))
    return q, k, k.copy()


def turned(x, positions, rope):
    """`positions` is (..., tokens), or (..., tokens, pairs) if the rope has several axes."""
    pairs = np.arange(rope.size // 2)
    if rope.pairing == "interleaved":
        first, second = 2 * pairs, 2 * pairs + 1
    else:
        first, second = pairs, pairs + len(pairs)
    first, second = first + rope.first_coordinate, second + rope.first_coordinate
    positions = np.asarray(positions)
    angles = (positions if rope.axes > 1 else positions[..., None]) * np.array(rope.frequencies)
    out = np.array(x, np.float64)
    pair = (out[..., first] + 1j * out[..., second]) * rope.attention_factor * np.exp(1j * angles)
    out[..., first], out[..., second] = pair.real, pair.imag
    return out


def lags(q, k, query_offset=None):
    m, n = q.shape[-2], k.shape[-2]
    return np.arange(m)[:, None] + (n - m if query_offset is None else query_offset) - np.arange(n)


def grid_rows(extents):
    """For each query and key of a grid, the row of a bias table that has their offset."""
    cells, last = np.indices(extents).reshape(len(extents), -1), np.array(extents) - 1
    offsets = cells[:, :, None] - cells[:, None, :]
    return np.ravel_multi_index(tuple(offsets + last[:, None, None]), tuple(2 * last + 1))


def for_each_query_head(x, q):
    x = np.asarray(x, np.float64)
    return np.repeat(x, q.shape[-3] // x.shape[-3], -3) if x.ndim > 2 else x


def products(q, k, weights, query_offset=None, query_positions=None, key_positions=None):
    q, k, t = np.asarray(q, np.float64), for_each_query_head(k, q), lags(q, k, query_offset)
    if hasattr(weights, "support"):
        entries = np.asarray(weights.table)[t - weights.first_lag]
        return sum(
            q[..., :, None, a] * entries[..., s] * k[..., None, :, b]
            for s, (a, b) in enumerate(weights.support)
        )
    q = turned(q, t[:, 0] if query_positions is None else query_positions, weights)
    k = turned(k, np.arange(k.shape[-2]) if key_positions is None else key_positions, weights)
    return q @ k.swapaxes(-1, -2)


def attention(
    q, k, v, weights, *, visible=True, bias=0.0, scale=None, soft_cap=None, sinks=None, **places
):
    """The output and the log-sum-exp. Every row must see a key."""
    logits = products(q, k, weights, **places) * (q.shape[-1] ** -0.5 if scale is None else scale)
    if soft_cap:
        logits = soft_cap * np.tanh(logits / soft_cap)
    logits = np.where(visible, logits + bias, -np.inf)
    log_sum = np.logaddexp.reduce(logits, axis=-1)
    if sinks is not None:
        log_sum = np.logaddexp(log_sum, np.asarray(sinks)[:, None])
    return np.exp(logits - log_sum[..., None]) @ for_each_query_head(v, q), log_sum


def distance(a, b):
    assert np.shape(a) == np.shape(b)
    return np.abs(np.asarray(a, np.float64) - np.asarray(b, np.float64)).max()


def assert_attends(output, q, k, v, weights, *, within=1e-12, **terms):
    """Also asserts that plain averaging would have failed."""
    expected, _ = attention(q, k, v, weights, **terms)
    averaged, _ = attention(q, k, v, weights, **{**terms, "scale": 0.0})
    assert distance(averaged, expected) > 10 * within + 0.05
    assert distance(output, expected) <= within
