"""Streams: feeding, merging, saving and copying."""

import copy
import io
import pickle

import fastrope
import numpy as np
import pytest
from definition import assert_attends, bounded_tokens, lags

ROPE = fastrope.Rotary(2, "interleaved")
Q, K, V = bounded_tokens(0, 600)
DECLARED = {"query_norm": 1.01, "key_norm": 1.02, "tolerance": 2e-3, "scale": 1.0}


def new_stream(**changes):
    return fastrope.StreamingAttention(4, 4, ROPE, **{**DECLARED, **changes})


def fed_stream():
    stream = new_stream()
    stream.absorb(K[:500], V[:500])
    return stream


def assert_goes_on(stream):
    rest = Q[500:], K[500:], V[500:]
    assert np.array_equal(stream.feed(*rest), fed_stream().feed(*rest))


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_a_stream_is_causal_attention(dtype):
    q, k, v = (x.astype(dtype)[::-1, ::-1] for x in (Q, K, V))
    stream = new_stream()
    first = stream.feed(q[:1], k[:1], v[:1])
    rest = stream.feed(q[1:], k[1:], v[1:], reports=True)
    output = np.concatenate([first, rest.output])
    assert output.dtype == dtype
    assert_attends(output, q, k, v, ROPE, within=2e-3, scale=1.0, visible=lags(q, k) >= 0)
    (report,) = rest.reports
    assert report.error_bound <= 2e-3
    assert (report.degree, report.terms) == (stream.degree, stream.terms)
    assert stream.position == stream.tokens == 600


def test_merged_streams_see_all_keys():
    stream, later = fed_stream(), new_stream(first_position=500)
    later.absorb(K[500:], V[500:])
    assert (later.position, later.tokens) == (600, 100)
    stream.merge(later)
    assert_attends(stream.attend(Q[:9], 7), Q[:9], K, V, ROPE, within=2e-3, scale=1, query_offset=7)
    with pytest.raises(fastrope.InvalidArgument, match="position"):
        stream.merge(stream)


def test_a_saved_or_copied_stream_goes_on_alike(tmp_path):
    stream, loaded = fed_stream(), new_stream()
    stream.save(tmp_path / "state")
    loaded.load(str(tmp_path / "state"))
    for other in (loaded, copy.copy(stream), pickle.loads(pickle.dumps(stream)), stream):
        assert_goes_on(other)


def test_states_may_follow_each_other_in_a_file():
    file, stream = io.BytesIO(), new_stream()
    stream.save(file)
    fed_stream().save(file)
    file.seek(0)
    stream.load(file)
    assert stream.tokens == 0
    stream.load(file)
    assert_goes_on(stream)


def test_a_refusal_leaves_the_state():
    class Broken(io.RawIOBase):
        def read(self, count):
            raise OSError("the disk is gone")

    stream, file = fed_stream(), io.BytesIO()
    new_stream().save(file)
    for call, error, words in [
        (lambda: stream.load(io.BytesIO(file.getvalue()[:-1])), fastrope.FormatError, "fastrope"),
        (lambda: stream.load(Broken()), OSError, "the disk is gone"),
        (lambda: stream.load(io.StringIO("text")), TypeError, "binary mode"),
        (lambda: stream.feed(2 * Q, K, V), fastrope.InvalidArgument, "query_norm"),
        (lambda: stream.feed(Q, K.astype(np.float32), V), TypeError, "k holds float32"),
        (lambda: stream.absorb(K[None], V[None]), ValueError, "k has the shape .* 2 axes"),
    ]:
        with pytest.raises(error, match=words):
            call()
    assert_goes_on(stream)


def test_the_declarations_reach_the_library():
    assert new_stream(value_span=50).degree > new_stream().degree
    with pytest.raises(fastrope.LimitExceeded, match="memory_limit"):
        new_stream(memory_limit=10)
    result = new_stream(instruction_set="portable").feed(Q[:1], K[:1], V[:1], reports=True)
    assert result.reports[0].instruction_set == "portable"
