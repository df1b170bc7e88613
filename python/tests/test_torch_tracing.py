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


class Plain(torch.nn.Module):
    def forward(self, q, k, v):
        return rope_attention(q, k, v, ROPE, causal=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "trace",
    [
        lambda *given: torch.export.export(*given).module(),
        lambda *given: make_fx(given[0])(*given[1]),
    ],
    ids=["export", "make_fx"],
)
def test_a_tracer_records_the_call_and_not_its_result(trace):
    traced = trace(Plain(), tuple(tensors()))
    others = [-x for x in tensors()]
    assert torch.equal(traced(*others), Plain()(*others))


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
