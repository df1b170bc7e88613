"""The short path gives what the long way gives, and refuses what the long way refuses."""

import fastrope
import pytest
import torch
from fastrope import rope_attention
from test_torch_storage import freed, shrunk

ROPE = fastrope.Rotary(8, "half_split")
# The short path takes no method, so this sends a call the long way and changes nothing else.
LONG_WAY = {"method": "automatic"}


def tokens(*shape):
    torch.manual_seed(0)
    return [(2 * torch.randn(shape)).requires_grad_() for _ in range(3)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"causal": True, "query_offset": 1, "left_window": 2, "scale": 1, "soft_cap": 3.0},
        {"mask": torch.eye(5) == 0, "additive_mask": torch.eye(5).roll(1, 0), "threads": 1},
    ],
)
@pytest.mark.parametrize("shape", [(5, 8), (3, 5, 8), (2, 3, 5, 8)])
def test_both_ways_give_the_same_bits_and_strides(shape, options):
    inputs = tokens(*shape)
    q, k, v = (
        inputs[0].transpose(0, -2).contiguous().transpose(0, -2),
        inputs[1],
        inputs[2][..., 2:],
    )
    short, long = (rope_attention(q, k, v, ROPE, **options, **way) for way in ({}, LONG_WAY))
    assert short.grad_fn.name() != long.grad_fn.name()
    assert torch.equal(short, long) and short.stride() == long.stride()
    gradients = [torch.autograd.grad(x.square().sum(), inputs) for x in (short, long)]
    assert all(map(torch.equal, *gradients))


@pytest.mark.parametrize("hollow", [freed, shrunk])
def test_a_tensor_without_its_memory_is_refused(hollow):
    x = torch.ones(8, 8)
    for at in range(4):
        q, k, v, terms = (hollow(x) if place == at else x for place in range(4))
        with pytest.raises(fastrope.InvalidArgument, match="must have real storage"):
            rope_attention(q, k, v, ROPE, additive_mask=terms)


def test_autograd_guards_what_the_backward_pass_reads():
    for spoil, error in [
        (lambda k, mask: mask.fill_(True), "modified by an inplace"),
        (lambda k, mask: k.untyped_storage().resize_(0), "must have real storage"),
    ]:
        (q, k, v), mask = tokens(5, 8), torch.eye(5) == 0
        output = rope_attention(q, k, v, ROPE, mask=mask)
        spoil(k, mask)
        with pytest.raises((RuntimeError, fastrope.InvalidArgument), match=error):
            output.sum().backward()


def test_options_of_a_wrong_type_or_name_are_refused():
    x = torch.ones(2, 8)
    for options in {"causal": 1}, {"scale": True}, {"query_offset": 1.0}, {"casual": None}:
        with pytest.raises(TypeError, match=next(iter(options))):
            rope_attention(x, x, x, ROPE, **options)
    with pytest.raises(fastrope.InvalidArgument, match="must fit in 64 bits"):
        rope_attention(x, x, x, ROPE, left_window=2**63)
