"""Contenders, and timing them in turn without one slowing the next."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import median
from timeit import timeit

from problem import Array, Problem

MOST_ROUNDS = 30
TURN_SECONDS = 0.05


def nothing() -> None:
    pass


@dataclass(frozen=True)
class Contender:
    """`rotate`, if it is a step of its own, then `attend`. `prepare` and `output` are not timed."""

    attend: Callable[[], object]
    output: Callable[[], Array]
    rotate: Callable[[], object] = nothing
    form: str = ""
    prepare: Callable[[], object] = nothing


@dataclass(frozen=True)
class Form:
    """One way to use a peer. `build` raises NotImplementedError where it does not apply."""

    name: str
    build: Callable[[Problem], Contender]
    stores_logits: Callable[[Problem], bool] = lambda _: False
    only_folded: bool = False


@dataclass(frozen=True, order=True)
class Timing:
    seconds: float
    without_rotation: float


def wait_until_idle() -> None:
    """Thread pools spin for a while after their work, on the cores that the next run needs."""
    for _ in range(100):
        before = time.process_time()
        time.sleep(0.01)
        if time.process_time() - before < 0.001:
            return
    raise RuntimeError("idle threads keep spinning: unset OMP_WAIT_POLICY and GOMP_SPINCOUNT")


def time_once(contender: Contender) -> Timing:
    contender.prepare()
    start = time.perf_counter()
    contender.rotate()
    middle = time.perf_counter()
    contender.attend()
    end = time.perf_counter()
    return Timing(end - start, end - middle)


def take_turn(contender: Contender) -> Timing:
    """Repeats a short run back to back, so that the best one does not pay for waking cores."""
    wait_until_idle()
    end = time.perf_counter() + TURN_SECONDS
    timings = [time_once(contender)]
    while time.perf_counter() < end:
        timings.append(time_once(contender))
    return min(timings)


def alternate(contenders: Mapping[str, Contender], seconds: float) -> tuple[dict[str, Timing], int]:
    """Each contender's best time, and the number of rounds.

    Rounds go on for `seconds`. There are at least two, unless one takes four times that long.
    """
    best: dict[str, Timing] = {}
    start = time.perf_counter()
    rounds = 0
    while rounds < MOST_ROUNDS:
        for name, contender in contenders.items():
            timing = take_turn(contender)
            best[name] = min(timing, best.get(name, timing))
        rounds += 1
        if time.perf_counter() - start >= (4 * seconds if rounds == 1 else seconds):
            break
    return best, rounds


def interleave(
    runs: Mapping[str, Callable[[], object]], seconds: float
) -> tuple[dict[str, float], int]:
    """Times for close contenders on one thread pool, and the number of rounds.

    They run back to back, and each round starts with the next one. The first gets its median time.
    The others get that times the median of their ratios to it within a round, which stands up to a
    machine whose speed drifts.
    """
    names = list(runs)
    rounds: list[dict[str, float]] = []
    wait_until_idle()
    end = time.perf_counter() + seconds
    while len(rounds) < 3 or time.perf_counter() < end:
        first = len(rounds) % len(names)
        order = names[first:] + names[:first]
        rounds.append({name: timeit(runs[name], number=1) for name in order})
    base = median(times[names[0]] for times in rounds)
    ratios = {name: median(times[name] / times[names[0]] for times in rounds) for name in names}
    return {name: base * ratio for name, ratio in ratios.items()}, len(rounds)
