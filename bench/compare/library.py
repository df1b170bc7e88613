"""fastrope as a contender."""

import time
from functools import cache
from typing import Any

import fastrope
import numpy as np

from problem import Problem
from sizes import THREADS
from timing import Contender

# A forced method refused the input, or ran past its time limit.
UNAVAILABLE = (fastrope.MethodUnavailable, fastrope.LimitExceeded, fastrope.Cancelled)


@cache
def rotary(d: int, base: float) -> fastrope.Rotary:
    return fastrope.Rotary(d, "interleaved", base)


def weights_of(problem: Problem) -> fastrope.Rotary | fastrope.RelativeWeights:
    if problem.blocks is None:
        return rotary(problem.d, problem.base)
    support = [(at // 2, at // 4 * 2 + at % 2) for at in range(2 * problem.d)]
    return fastrope.RelativeWeights(problem.d, support, 1 - problem.n, problem.blocks)


class Attention:
    """One batched call, ready to repeat. A time limit of 0 is none."""

    def __init__(
        self,
        problem: Problem,
        method: str,
        tolerance: float = 0,
        time_limit: float = 0,
        relative_tolerance: float = 0,
    ) -> None:
        self.problem = problem
        self.tolerance = tolerance
        self.relative_tolerance = relative_tolerance
        self.time_limit = time_limit
        self.inputs = (problem.q, problem.k, problem.v, weights_of(problem))
        self.options: dict[str, Any] = {
            "method": method,
            "tolerance": tolerance,
            "relative_tolerance": relative_tolerance,
            "threads": THREADS,
            "causal": problem.causal,
            "keys_rotated": problem.keys_rotated,
            "mask": problem.mask,
            "left_window": problem.window - 1 if problem.window else None,
        }
        self.output = np.full_like(problem.q, np.nan)
        self.reports: list[fastrope.Report] = []

    def plan(self) -> fastrope.Plan:
        """Of the first head."""
        return fastrope.plan_attention(*self.inputs, **self.options)[0]

    def run(self) -> None:
        """Only the first run asks for the reports, which take time and never change."""
        if self.time_limit:
            deadline = time.perf_counter() + self.time_limit
            self.options["progress"] = lambda done: done >= 1 or time.perf_counter() < deadline
        if self.reports:
            fastrope.rope_attention(*self.inputs, out=self.output, **self.options)
        else:
            first = fastrope.rope_attention(
                *self.inputs, out=self.output, reports=True, **self.options
            )
            self.reports = first.reports

    def contender(self) -> Contender:
        return Contender(self.run, lambda: self.output)
