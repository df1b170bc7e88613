"""Arrays of every layout are read where they are, and odd ones are copied or refused by name."""

import tracemalloc

import fastrope
import numpy as np
import pytest
from definition import assert_attends, tokens
from fastrope import rope_attention

ROPE = fastrope.Rotary(12, "interleaved")


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


def misaligned(x):
    moved = np.empty(x.nbytes + 1, np.uint8)[1:].view(x.dtype).reshape(x.shape)
    moved[...] = x
    return moved


def in_records(x):
    records = np.zeros(x.shape, [("number", x.dtype), ("tag", np.uint8)])
    records["number"] = x
    return records["number"]


IN_PLACE = {
    "fortran": np.asfortranarray,
    "reversed": lambda x: x[::-1, ::-1, ::-1, ::-1],
    "gaps": lambda x: np.repeat(x, 2, -1)[..., ::2],
    "broadcast": lambda x: np.broadcast_to(x[:1, :1], x.shape),
    "read_only": read_only,
}
COPIED = {
    "misaligned": misaligned,
    "byte_swapped": lambda x: x.astype(x.dtype.newbyteorder()),
    "in_records": in_records,
}


@pytest.mark.parametrize("layout", [*IN_PLACE, *COPIED])
def test_any_layout_gives_the_same_attention(layout):
    q, k, v = map({**IN_PLACE, **COPIED}[layout], tokens(0))
    output = rope_attention(q, k, v, ROPE)
    assert type(output) is np.ndarray and output.dtype == np.float64
    assert_attends(output, q, k, v, ROPE)


@pytest.mark.parametrize("layout", [*IN_PLACE, *COPIED])
def test_only_odd_arrays_are_copied(layout):
    q, k, v = map({**IN_PLACE, **COPIED}[layout], tokens(0, m=1, n=2000))
    tracemalloc.start()
    rope_attention(q, k, v, ROPE)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (peak >= v.nbytes) == (layout in COPIED)


@pytest.mark.parametrize(("dtype", "within"), [(np.float32, 1e-5), (np.float16, 4e-3)])
def test_the_output_has_the_dtype_of_q(dtype, within):
    q, k, v = tokens(1)
    q, v = q.astype(dtype), v.astype(np.float16)
    output = rope_attention(q, k, v, ROPE)
    assert output.dtype == dtype
    assert_attends(output, q, k, v, ROPE, within=within)


def test_bfloat16_of_ml_dtypes():
    bfloat16 = pytest.importorskip("ml_dtypes").bfloat16
    q, k, v = tokens(1, dtype=bfloat16)
    output = rope_attention(q, k, v, ROPE)
    assert output.dtype == bfloat16
    assert_attends(output, q, k, v, ROPE, within=2e-2)


@pytest.mark.parametrize("index", [(0,), (0, 0)])
def test_leading_axes_may_be_missing(index):
    q, k, v = (x[index] for x in tokens(2))
    result = rope_attention(q, k, v, ROPE, log_sum_exp=True)
    assert_attends(result.output, q, k, v, ROPE)
    assert result.log_sum_exp.shape == q.shape[:-1]


def test_empty_input():
    q, k, v = tokens(3)
    assert rope_attention(q[:, :, :0], k, v, ROPE, log_sum_exp=True).output.shape == (2, 4, 0, 8)
    assert rope_attention(q[:0], k[:0], v[:0], ROPE, key_lengths=[]).shape == (0, 4, 24, 8)
    assert not rope_attention(q, k[:, :, :0], v[:, :, :0], ROPE).any()


def test_out_may_have_any_strides_or_be_an_input():
    q, k, v = tokens(4, dv=16)
    out = np.empty((16, 24, 4, 2)).T
    assert rope_attention(q, k, v, ROPE, out=out) is out
    assert_attends(out, q, k, v, ROPE)
    rope_attention(q, k, v, ROPE, out=q)
    assert np.array_equal(q, out)


def test_a_refused_call_leaves_out_untouched():
    q, k, v = tokens(5)
    v[1, 1, 39, 7] = np.nan
    out = np.ones((2, 4, 24, 8))
    with pytest.raises(ValueError, match=r"V\(39, 7\) of head 1 in batch entry 1"):
        rope_attention(q, k, v, ROPE, out=out)
    assert (out == 1).all()


@pytest.mark.parametrize(
    ("name", "change", "error", "words"),
    [
        ("q", np.ndarray.tolist, TypeError, "q is of type list"),
        ("k", lambda x: x.astype(np.int32), TypeError, "k holds int32"),
        ("v", lambda x: x.astype(np.complex128), TypeError, "v holds complex128"),
        ("v", np.ma.masked_array, TypeError, "v is of type MaskedArray"),
        ("q", lambda x: x[None], ValueError, r"q has the shape \(1, 2, 4, 24, 16\)"),
        ("k", lambda x: x[0, 0, 0], ValueError, r"k has the shape \(16,\)"),
        ("k", lambda x: x[..., :14], ValueError, "K has 14 columns"),
        ("out", read_only, ValueError, "out is read-only"),
        ("out", misaligned, ValueError, "out is misaligned"),
        ("out", lambda x: x[:1], ValueError, "output"),
        ("weights", lambda x: None, TypeError, r"weights is None.*Rotary.none\(\)"),
    ],
)
def test_a_bad_array_is_named(name, change, error, words):
    arguments = dict(zip("qkv", tokens(6), strict=True), weights=ROPE, out=np.empty((2, 4, 24, 8)))
    arguments[name] = change(arguments[name])
    with pytest.raises(error, match=words):
        rope_attention(**arguments)
