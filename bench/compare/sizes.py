"""How large and how long each measurement is."""

import os
from dataclasses import dataclass

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
THREADS = int(os.environ.get("OMP_NUM_THREADS", CORES))
TOLERANCE = 1e-3
# These are relative. A model also reads a whole text at the one that the docs recommend.
MODEL_TOLERANCES = (1e-3, 3e-3, 1e-2, 3e-2)
RECOMMENDED = 1e-2


@dataclass(frozen=True)
class Sizes:
    prefill: tuple[int, ...] = (512, 1024, 2048, 4096, 8192, 16384)
    small_heads: tuple[int, ...] = (512, 2048, 8192)
    cache: int = 32768
    toeplitz: tuple[int, ...] = (10**3, 10**4, 10**5, 10**6)
    scaling: tuple[int, ...] = (2**8, 2**10, 2**12, 2**14, 2**16, 2**18, 2**20)
    map: int = 32768
    tolerance: int = 4096
    smollm2: int = 8000
    gemma: int = 32768
    # The steps of decoding that a whole model takes.
    new_tokens: int = 32
    # A model reads this many tokens, at the end of its text, at each tolerance.
    tail: int = 1024
    # The keys in the section on few queries, and the tokens in the one on masks.
    chunk_cache: int = 8192
    masked: int = 4096
    # A peer's forms are ranked on at most this many tokens.
    trial: int = 2048
    # The query-key pairs in a slice of a quadratic run.
    pairs: int = 2**28
    # The operations in a slice of naive attention.
    naive_operations: float = 3e9
    # Rounds on one shape go on for about this long.
    seconds: float = 1.5
    # The same in the section on short calls.
    short_seconds: float = 0.7
    # A run of an approximate method is cancelled after this long.
    time_limit: float = 10
    # The same in the section on time against length, where fft is slow.
    scaling_time_limit: float = 80


SMOKE = Sizes(
    prefill=(128, 256),
    small_heads=(256,),
    cache=512,
    toeplitz=(10**2, 10**3),
    scaling=(2**7, 2**9, 2**11, 2**13),
    map=2048,
    tolerance=256,
    smollm2=1200,
    gemma=1200,
    new_tokens=4,
    tail=64,
    chunk_cache=256,
    masked=256,
    trial=128,
    pairs=2**21,
    naive_operations=1e8,
    seconds=0.05,
    short_seconds=0.01,
    time_limit=1.5,
    scaling_time_limit=1.5,
)
