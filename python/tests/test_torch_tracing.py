"""torch.compile and the other tracers, and PyTorch's threads."""

import sys

import fastrope
import numpy as np
import pytest
import torch
from definition import tokens
from fastrope import rope_attention
from programs import IS_INTERRUPTED, run_program
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.flop_counter import FlopCounterMode

ROPE = fastrope.Rotary(16, "half_split")


def tensors(grad=False, **sizes):
    return [torch.tensor(x, requires_grad=grad) for x in tokens(0, dtype=np.float32, **sizes)]


class Layer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rope = ROPE
        self.bias = fastrope.LagBias.t5(np.arange(32.0).reshape(8, 4) / 9, False, 16)
        self.sinks = torch.nn.Parameter(torch.arange(4.0))
        self.table = torch.nn.Parameter(torch.linspace(-1, 1, 400).reshape(200, 2))

    def forward(self, q, k, v):
        learned = fastrope.RelativeWeights(16, [(0, 1), (2, 2)], -100, self.table)
        options = {"sink_logits": self.sinks, "lag_bias": self.bias, "method": "tiled"}
        first = rope_attention(q, k, v, self.rope, causal=True, query_offset=k.shape[2], **options)
        return first + rope_attention(q, k, v, learned, key_lengths=[9, 20], scale=0.5)


def test_a_whole_graph_with_dynamic_shapes_gives_the_same_gradients():
    layer = Layer()
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager")
    for stance, sizes in (("default", {}), ("fail_on_recompile", {"m": 11, "n": 33})):
        inputs = tensors(grad=True, **sizes)
        leaves = [*inputs, *layer.parameters()]
        with torch.compiler.set_stance(stance), fastrope.record_reports() as calls:
            output = compiled(*inputs)
            gradients = torch.autograd.grad(output.square().sum(), leaves)
        assert [call.kind for call in calls] == ["forward"] * 2 + ["backward"] * 2
        expected = layer(*inputs)
        torch.testing.assert_close(output, expected)
        torch.testing.assert_close(gradients, torch.autograd.grad(expected.square().sum(), leaves))


def test_a_numpy_number_is_an_option_in_a_whole_graph():
    scale = 1 / np.sqrt(8)

    def step(q, k, v):
        return rope_attention(q, k, v, ROPE, scale=scale)

    found = torch.compile(step, fullgraph=True, backend="aot_eager")(*tensors())
    torch.testing.assert_close(found, rope_attention(*tensors(), ROPE, scale=8**-0.5))


def test_calls_that_leave_the_graph_still_work():
    def step(q, k, v):
        keys = fastrope.rotate(k * 2, ROPE)
        result = rope_attention(q, keys, v, ROPE, keys_rotated=True, log_sum_exp=True)
        return result.output + 1, result.log_sum_exp, len(result.reports)

    found = torch.compile(step, backend="eager")(*tensors())
    torch.testing.assert_close(found, step(*tensors()))


class Calling(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def exported(function, x, strict=False):
    lengths = [{2: torch.export.Dim("tokens", min=5, max=4096)}]
    return torch.export.export(Calling(function), (x,), dynamic_shapes=lengths, strict=strict)


# Those of FOLLOW_LENGTHS also hold for an input with other lengths than the example's.
FOLLOW_LENGTHS = {
    "export": lambda function, x: exported(function, x).module(),
    "strict export": lambda function, x: exported(function, x, strict=True).module(),
    "symbolic make_fx": lambda function, x: make_fx(
        function, tracing_mode="symbolic", _allow_non_fake_inputs=True
    )(x),
}
if hasattr(torch.jit, "trace"):  # The newest PyTorch has dropped it.
    FOLLOW_LENGTHS["jit.trace"] = lambda function, x: torch.jit.trace(
        function, x, check_trace=False
    )
TRACERS = {
    **FOLLOW_LENGTHS,
    "make_fx": lambda function, x: make_fx(function)(x),
    "pre-dispatch make_fx": lambda function, x: make_fx(function, pre_dispatch=True)(x),
}


def with_lengths(x):
    n = x.shape[2]
    last = x[:, :, -2:]
    turned = fastrope.shift_rotated(fastrope.rotate(x, ROPE, n - 1), ROPE, 2 * n)
    turned = fastrope.rotate_at(turned, ROPE, torch.arange(n) * 3)
    return (
        rope_attention(last, turned, x, ROPE, causal=True, query_offset=n - 3, left_window=n - 4)
        + rope_attention(last, x, x, ROPE, key_lengths=[n - 1, 3], query_positions=[n, 2 * n])
        + fastrope.rotate_at(last, ROPE, [[n, 1], [5, n + 2]])
    )


def in_two_parts(x):
    first, second = (rope_attention(x, k, k, ROPE, log_sum_exp=True) for k in (x, x.flip(-1)))
    merged = fastrope.merge_attention(first, second)
    return merged.output + merged.log_sum_exp[..., None]


def with_bias_tables(x):
    """Traced where the tables need no gradient, and then run where they do."""
    cells, table = x[:, :, :4], x[0, 0, :4, :4]
    on_grid = fastrope.LagBias.on_grid((2, 2), torch.cat([table, -table, table[:1]]))
    on_line = fastrope.LagBias(-3, torch.cat([table, table[:3]]))
    return sum(rope_attention(cells, cells, cells, ROPE, lag_bias=b) for b in (on_grid, on_line))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("function", [with_lengths, in_two_parts, with_bias_tables])
@pytest.mark.parametrize("tracer", TRACERS)
def test_a_tracer_records_the_calls_and_not_their_results(tracer, function):
    if (tracer, function) == ("strict export", in_two_parts):
        pytest.skip("a Result breaks the graph of torch.compile")
    traced = TRACERS[tracer](function, tensors(m=9)[0])
    other = -tensors(grad=True, m=13 if tracer in FOLLOW_LENGTHS else 9)[0]
    found, expected = traced(other), function(other)
    assert torch.equal(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), other) for y in (found, expected)))


STREAM = fastrope.StreamingAttention(16, 16, ROPE, query_norm=0.1, key_norm=0.1, tolerance=0.1)
WITHOUT_OPERATOR = [
    lambda x: rope_attention(x, x, x, ROPE, out=torch.empty_like(x)),
    lambda x: rope_attention(np.ones((3, 16)), x[0, 0], x[0, 0], ROPE),
    lambda x: fastrope.rope_attention_backward(x, x, x, x, ROPE).dq,
    lambda x: fastrope.plan_attention(x, x, x, ROPE),
    lambda x: fastrope.rotate(x, ROPE, out=x),
    lambda x: fastrope.bound_values(x),
    lambda x: fastrope.write_to_cache(x, None, x.clone(), None, [0] * 18, fastrope.Rotary.none()),
    lambda x: fastrope.Q8Array.quantize(torch.cat([x, x], -1)).blocks,
    lambda x: fastrope.Q8Array(x.new_zeros(3, 34, dtype=torch.uint8)).dequantize(),
    lambda x: fastrope.toeplitz_product(x[0, 0, 0], x[0, 0, 0], x[0, 0, 1]),
    lambda x: STREAM.feed(*[x[0, 0] / 1000] * 3),
    lambda x: fastrope.Rotary.from_frequencies(x[0, 0, 0], "half_split"),
    lambda x: fastrope.LagBias.alibi_with_slopes([x[0, 0, 0, 0]]),
    lambda x: fastrope.LagBias.t5(x[0, 0, :8], True),
    lambda x: fastrope.LagBias.alibi(x.argmax()),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("tracer", [name for name in TRACERS if name != "strict export"])
def test_a_call_that_cannot_be_recorded_refuses_to_be_traced(tracer):
    for call in WITHOUT_OPERATOR:
        with pytest.raises(fastrope.InvalidArgument, match="is a tensor in a trace"):
            TRACERS[tracer](call, tensors(m=9)[0])
    assert STREAM.tokens == 0


def test_a_mode_that_records_no_graph_lets_every_call_run():
    x = tensors()[0]
    with FlopCounterMode(display=False), torch.device("cpu"):
        found = fastrope.bound_values(fastrope.rotate(x, ROPE))
    assert torch.equal(found, fastrope.bound_values(fastrope.rotate(x, ROPE)))


def test_lengths_in_lists_and_numbers_need_no_new_graph():
    def step(x, n):
        turned = fastrope.rotate(x, ROPE, n)
        return (
            rope_attention(x, turned, x, ROPE, key_lengths=[n, 4], query_offset=n)
            + with_lengths(x).sum()
        )

    compiled = torch.compile(step, fullgraph=True, dynamic=True, backend="aot_eager")
    for stance, m, n in (("default", 9, 7), ("fail_on_recompile", 13, 10)):
        x = tensors(m=m)[0]
        with torch.compiler.set_stance(stance):
            assert torch.equal(compiled(x, n), step(x, n))


@pytest.mark.parametrize("dynamic", [False, True])
def test_weights_may_be_made_in_a_whole_graph(dynamic):
    def step(x, base):
        rope = fastrope.Rotary(x.shape[-1], "interleaved", base)
        yarn = fastrope.scaled(rope, fastrope.YarnScaling(4.0, 8))
        every = [
            fastrope.Rotary.none(),
            rope,
            yarn,
            fastrope.Rotary.from_frequencies([0.5, 2], "half_split").starting_at(rope.size // 4),
            fastrope.rerope_weights(rope, 16, -20, 20, 2),
        ]
        bias = fastrope.LagBias.alibi(x.shape[1])
        return [rope_attention(x, x, x, weights, lag_bias=bias) for weights in every], yarn

    torch.compiler.reset()
    compiled = torch.compile(step, fullgraph=True, dynamic=dynamic, backend="aot_eager")
    x = tensors(m=9)[0]
    for base in (10.0, 50.0):
        (found, made), (expected, yarn) = compiled(x, base), step(x, base)
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
        assert made == yarn and torch.equal(fastrope.rotate(x, made), fastrope.rotate(x, yarn))


def test_weights_that_are_made_of_arrays_leave_the_graph():
    def step(x):
        rope = fastrope.Rotary.from_frequencies(x[0, 0, 0, :4], "half_split")
        return rope_attention(x, x, x, rope, lag_bias=fastrope.LagBias.t5(x[0, 0, :8, :4], True))

    compiled = torch.compile(step, backend="eager")
    for x in (tensors(m=9)[0], -tensors(m=9)[0]):
        assert torch.equal(compiled(x), step(x))


def test_bad_input_in_compiled_code_gets_its_usual_error():
    def attend(x, size, **options):
        return rope_attention(x, x, x, fastrope.Rotary(size, "half_split"), **options)

    compiled, x = torch.compile(attend, backend="eager"), tensors(m=9)[0]
    with pytest.raises(fastrope.InvalidArgument, match="the rotary size is 7"):
        compiled(x, 7)
    with pytest.raises(TypeError, match="did you mean 'scale'"):
        compiled(x, 8, softmax_scale=1)


SET_UP = """
    import os
    import fastrope
    import torch

    rope = fastrope.Rotary(64, "half_split")
    x = torch.randn(4, 512, 64)
"""


def test_the_first_call_may_be_in_a_compiled_function(tmp_path):
    program = """
        def attend(x):
            return fastrope.rope_attention(x, x, x, rope, causal=True, tolerance=1e-2)

        print(torch.equal(torch.compile(attend, fullgraph=True)(x), attend(x)))
    """
    quiet = {"TORCH_LOGS": "-all", "TORCHINDUCTOR_COMPILE_THREADS": "1"}
    assert run_program(SET_UP, program, TORCHINDUCTOR_CACHE_DIR=str(tmp_path), **quiet) == "True"


def test_an_exported_model_loads_after_one_import(tmp_path):
    x = tensors(m=9)[0]
    torch.export.save(exported(with_lengths, x), tmp_path / "model.pt2")
    torch.save((x, with_lengths(x)), tmp_path / "example.pt")
    program = f"""
        import fastrope.ops, torch

        x, y = torch.load("{tmp_path}/example.pt")
        print(torch.equal(torch.export.load("{tmp_path}/model.pt2").module()(x), y))
    """
    assert run_program(program) == "True"


def test_a_forked_child_never_waits_for_the_threads_of_pytorch():
    program = """
        import signal
        import numpy as np

        def in_child(work):
            if os.fork() == 0:
                signal.alarm(20)
                work()
                os._exit(0)
            return os.wait()[1]

        torch.set_num_threads(2)
        arrays = x.numpy()
        table = torch.from_numpy(np.ones((1023, 64), np.float32))
        weights = fastrope.RelativeWeights(64, [(c, c) for c in range(64)], -511, table)
        fastrope.rope_attention(arrays, arrays, arrays, weights)
        fastrope.Q8Array.quantize(fastrope.rotate(arrays, rope))
        print(in_child(lambda: x + x))

        part = fastrope.rope_attention(x, x, x, rope, log_sum_exp=True)
        negated = torch.complex(x, x).conj().imag
        narrow, positions = table.bfloat16(), torch.arange(40000, dtype=torch.int32)

        def calls():
            fastrope.merge_attention(part, part)
            fastrope.rope_attention(negated, x, x, weights)
            fastrope.LagBias(0, narrow)
            fastrope.rotate_at(x[0, :1].expand(40000, 64), rope, positions)

        print(in_child(calls))
    """
    assert run_program(SET_UP, program) == "0\n0"


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_threads_are_those_of_pytorch_and_survive_fork_and_ctrl_c():
    program = """
        def ticks():
            found = {}
            for task in os.listdir("/proc/self/task"):
                with open(f"/proc/self/task/{task}/stat") as stat:
                    found[task] = sum(map(int, stat.read().rpartition(")")[2].split()[11:13]))
            return found

        def busy_threads(**options):
            before = ticks()
            while sum(ticks().values()) < sum(before.values()) + 30:
                fastrope.rope_attention(x, x, x, rope, **options)
            after = ticks()
            assert after.keys() == before.keys(), "a thread started or ended"
            return sum(after[task] > before[task] + 1 for task in after)

        torch.set_num_threads(3)
        x.exp()
        busy_threads()  # PyTorch's other pools spin for a moment once they are made.
        busy = [busy_threads(), busy_threads(threads=2) >= 2]
        expected = fastrope.rope_attention(x, x, x, rope).numpy().tobytes()
        if os.fork() == 0:
            os._exit(fastrope.rope_attention(x, x, x, rope).numpy().tobytes() != expected)
        torch.set_num_threads(1)
        print(*busy, busy_threads(), os.wait()[1])

        def train(tokens, rope):
            y = torch.tensor(tokens, requires_grad=True)
            fastrope.rope_attention(y, y, y, rope, threads=2)

        print(is_interrupted(train))
    """
    printed = run_program(SET_UP, IS_INTERRUPTED, program, OMP_WAIT_POLICY="passive")
    assert printed == "3 True 1 0\nTrue"
