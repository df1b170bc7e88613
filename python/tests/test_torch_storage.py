"""Tensors that do not hold what they stand for: CausalBias, wrappers and freed storage."""

import fastrope
import numpy as np
import pytest
import torch
from fastrope import rope_attention
from torch.nn.attention.bias import causal_lower_right, causal_upper_left
from torch.utils._pytree import tree_map_only

NONE = fastrope.Rotary.none()


@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize("option", ["mask", "additive_mask"])
def test_a_causal_bias_is_the_mask_that_it_stands_for(option, grad):
    for bias, expected in [
        (causal_upper_left(2, 2), [0, 0.5]),
        (causal_upper_left(2, 4), [0, 0.5]),
        (causal_upper_left(3, 2), [0, 0.5, 0.5]),
        (causal_lower_right(2, 4), [1, 1.5]),
    ]:
        q = torch.zeros(bias.seq_len_q, 1, requires_grad=grad)
        v = torch.arange(float(bias.seq_len_kv))[:, None]
        assert rope_attention(q, 0 * v, v, NONE, **{option: bias})[:, 0].tolist() == expected
    found = rope_attention(np.zeros((2, 1)), 0 * v, v, NONE, **{option: bias})
    assert found[:, 0].tolist() == expected


def test_a_causal_bias_in_compiled_code():
    def step(v, bias):
        return rope_attention(0 * v[:2], 0 * v, v, NONE, additive_mask=bias)[:, 0]

    compiled, v = torch.compile(step, backend="aot_eager"), torch.arange(4.0)[:, None]
    assert compiled(v, causal_upper_left(2, 4)).tolist() == [0, 0.5]
    assert compiled(v, causal_lower_right(2, 4)).tolist() == [1, 1.5]


def test_the_memory_of_a_causal_bias_is_never_read():
    x, bias = torch.zeros(2, 2), causal_upper_left(2, 2)
    derived = x.as_subclass(type(bias))  # as a slice or a copy of it is
    for call in (
        lambda: rope_attention(x, x, x, NONE, additive_mask=derived),
        lambda: rope_attention(x, x, bias, NONE),
        lambda: fastrope.rotate(bias, NONE),
        lambda: fastrope.LagBias(0, bias),
    ):
        with pytest.raises(fastrope.InvalidArgument, match="CausalBias"):
            call()


class Wrapper(torch.Tensor):
    """Has no memory of its own, and answers each operator with the tensor that it wraps."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        made = cls._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype, **layout)
        made.inner = inner
        return made

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        found = function(*tree_map_only(cls, lambda x: x.inner, args), **(kwargs or {}))
        return tree_map_only(torch.Tensor, cls, found)


def test_a_wrapper_gets_to_answer_the_operator():
    x = torch.arange(6.0).reshape(3, 2) / 4
    mask = torch.ones(4, 3, dtype=torch.bool).tril(-1)
    found = rope_attention(x, x, x, NONE, mask=Wrapper(mask)[1:])
    assert torch.equal(found.inner, rope_attention(x, x, x, NONE, causal=True))


def freed(tensor, bytes_left=0):
    whole = torch.stack([tensor, tensor])
    part = whole[1]
    whole.untyped_storage().resize_(bytes_left)
    return part


def wrapped(tensor):
    return Wrapper(torch.stack([tensor, tensor]))[1]


def fake(tensor):
    return torch._subclasses.FakeTensorMode().from_tensor(tensor)


def shrunk(tensor):
    return freed(tensor, 2 * tensor.nbytes - 1)


@pytest.mark.parametrize("hollow", [freed, shrunk, wrapped, fake])
def test_a_tensor_without_its_memory_is_refused_wherever_it_would_be_read(hollow):
    x, array = torch.ones(2, 32), np.ones((2, 32))
    blocks = fastrope.Q8Array.quantize(x).blocks
    for call in (
        lambda: rope_attention(array, hollow(x), x, NONE),
        lambda: rope_attention(array, x, x, NONE, mask=hollow(x[:, :2] > 0)),
        lambda: rope_attention(array, x, x, NONE, key_lengths=hollow(torch.tensor([1]))),
        lambda: rope_attention(array, x, fastrope.Q8Array(hollow(blocks)), NONE),
        lambda: rope_attention(x, x, x, NONE, out=hollow(x)),
        lambda: fastrope.bound_values(hollow(x)),
        lambda: fastrope.write_to_cache(x, None, hollow(x), None, [0, 1], NONE),
        lambda: fastrope.LagBias(0, hollow(x)),
    ):
        with pytest.raises(fastrope.InvalidArgument, match="must have real storage"):
            call()


def test_vmap_runs_the_operators_and_the_other_calls_refuse_it():
    x, rope = torch.arange(24.0).reshape(2, 3, 4), fastrope.Rotary(4, "half_split")
    assert torch.equal(torch.vmap(lambda y: fastrope.rotate(y, rope))(x), fastrope.rotate(x, rope))
    with pytest.raises(fastrope.InvalidArgument, match="must have real storage"):
        torch.vmap(fastrope.bound_values)(x)
