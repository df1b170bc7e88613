"""What the package owes its process: light imports, the GIL, Ctrl-C, fork and threads."""

import ast
import sys
from pathlib import Path

import fastrope
import pytest
from programs import IS_INTERRUPTED, run_program

SET_UP = """
    import os, sys
    import numpy as np
    import fastrope

    rope = fastrope.Rotary(64, "half_split")
    x = np.random.default_rng(0).standard_normal((4, 512, 64)).astype(np.float32)
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


def test_neither_import_nor_call_loads_pytorch():
    program = """
        fastrope.rope_attention(x, x, x, rope)
        print(sorted({"torch", "transformers", "typing_extensions"} & set(sys.modules)))
    """
    assert run_program(SET_UP, program) == "[]"


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("call", ["rope_attention(y, y, y", "rope_attention_backward(y, y, y, y"])
def test_another_thread_runs_during_a_call_and_ctrl_c_ends_it(call, threads):
    program = f"""
        print(is_interrupted(lambda y, rope: fastrope.{call}, rope, threads={threads})))
        print(fastrope.rope_attention(x, x, x, rope).shape)
    """
    assert run_program(SET_UP, IS_INTERRUPTED, program) == "True\n(4, 512, 64)"


def test_a_forked_child_and_concurrent_threads_get_the_same_bits():
    program = """
        from concurrent.futures import ThreadPoolExecutor

        def attend(_=None):
            return fastrope.rope_attention(x, x, x, rope, threads=2).tobytes()

        expected = attend()
        if os.fork() == 0:
            os._exit(0 if attend() == expected else 1)
        print(os.wait()[1], set(ThreadPoolExecutor(3).map(attend, range(6))) == {expected})
    """
    assert run_program(SET_UP, program) == "0 True"


@on_linux
@pytest.mark.parametrize("count", [1, 3])
def test_omp_num_threads_sets_the_default(count):
    program = """
        before = len(os.listdir("/proc/self/task"))
        fastrope.rope_attention(x, x, x, rope)
        print(len(os.listdir("/proc/self/task")) - before + 1)
    """
    assert run_program(SET_UP, program, OMP_NUM_THREADS=str(count)) == str(count)


@on_linux
def test_no_fftw_is_loaded_unless_the_build_says_so():
    loaded = run_program(SET_UP, "print('libfftw' in open('/proc/self/maps').read())")
    assert loaded == str(fastrope.build_info().fftw)


def test_the_stub_has_the_names_of_the_compiled_module():
    stub = ast.parse((Path(fastrope.__file__).parent / "_core.pyi").read_text())
    names = {node.target.id for node in stub.body if isinstance(node, ast.AnnAssign)}
    names |= {node.name for node in stub.body if isinstance(node, (ast.FunctionDef, ast.ClassDef))}
    assert {n for n in names if n[0] != "_"} == {n for n in dir(fastrope._core) if n[0] != "_"}


def test_the_package_is_typed_and_documented():
    assert (Path(fastrope.__file__).parent / "py.typed").exists()
    aliases = {"InstructionSet", "Method", "Pairing"}
    for name in set(fastrope.__all__) - aliases:
        public = getattr(fastrope, name)
        assert public.__doc__ and not public.__doc__.startswith(f"{name}("), name


def test_ctrl_c_ends_a_call_that_is_slow_for_its_numbers_and_not_for_its_shape():
    # `out` shows whether the call was cut short. It would need seconds of long double.
    program = """
        import signal

        y = np.random.default_rng(0).standard_normal((3900, 64))
        out = np.full_like(y, np.nan)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        try:
            fastrope.rope_attention(y, y, y, rope, tolerance=1e-15, out=out, threads=2)
        except KeyboardInterrupt:
            print(np.isnan(out).any())
    """
    assert run_program(SET_UP, program) == "True"


def test_pytorch_before_the_oldest_is_refused_by_name_but_only_for_tensors():
    program = """
        import types

        old = sys.modules["torch"] = types.ModuleType("torch")
        old.__version__, old.Tensor = "2.5.1+cpu", type("Tensor", (), {})
        fastrope.rope_attention(x, x, x, rope, key_lengths=[9])
        for call in (lambda y: fastrope.rope_attention(y, y, y, rope), fastrope.bound_values):
            try:
                call(old.Tensor())
            except ImportError as error:
                print(error)
    """
    refusal = "fastrope: torch is version 2.5.1+cpu; tensors need 2.6 or later"
    assert run_program(SET_UP, program).splitlines() == [refusal] * 2
