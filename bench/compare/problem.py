"""One attention problem, as every contender gets it, and the seeded workloads."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]


def turns(positions: Array, d: int, base: float) -> Array:
    """cos + i sin of each pair's angle, tokens x d/2, computed in double."""
    angles = positions[:, None] * base ** (-np.arange(0, d, 2) / d)
    return np.asarray(np.exp(1j * angles), dtype=np.complex64)


def rotated(tokens: Array, positions: Array, base: float) -> Array:
    pairs = np.ascontiguousarray(tokens, dtype=np.float32).view(np.complex64)
    turned: Array = pairs * turns(positions, tokens.shape[-1], base)
    return turned.view(np.float32).astype(tokens.dtype, copy=False)


@dataclass(frozen=True)
class Problem:
    """Dense (head, token, coordinate) arrays, paired interleaved. The queries are the newest."""

    q: Array
    k: Array
    v: Array
    causal: bool = False
    keys_rotated: bool = False
    base: float = 10000
    # The rows of q are those of this many query heads that share a key head, one after another.
    folds: int = 1
    # In place of the rotation: for each lag from 1 - n on, the entries of 2 x 2 diagonal blocks.
    blocks: Array | None = None
    # Boolean, m x n, for all heads: true where the query sees the key.
    mask: Array | None = None
    # The newest keys that a query sees, its own included. 0 is all. The peers are given none.
    window: int = 0

    @property
    def m(self) -> int:
        return int(self.q.shape[1])

    @property
    def n(self) -> int:
        return int(self.k.shape[1])

    @property
    def d(self) -> int:
        return int(self.q.shape[2])

    @property
    def query_positions(self) -> Array:
        return np.tile(np.arange(self.n - self.m // self.folds, self.n), self.folds)

    @property
    def visible_pairs(self) -> int:
        if not self.causal:
            return self.m * self.n
        return int(np.minimum(self.query_positions + 1, self.window or self.n).sum())

    @property
    def explicit_mask(self) -> Array | None:
        """For peers whose own causal mask starts at the first key, and so suits only m = n."""
        if self.causal and 1 < self.m < self.n:
            return np.tri(self.m, self.n, self.n - self.m, dtype=bool)
        return self.mask

    @cached_property
    def additive_mask(self) -> Array | None:
        mask = self.explicit_mask
        return None if mask is None else np.where(mask, 0, -np.inf).astype(self.q.dtype)

    @cached_property
    def rotated_k(self) -> Array:
        return self.k if self.keys_rotated else rotated(self.k, np.arange(self.n), self.base)

    @cached_property
    def largest_values(self) -> Array:
        """The largest |V| of each query head."""
        largest = np.abs(self.v).max(axis=(1, 2)).astype(np.float64)
        return np.repeat(largest, len(self.q) // len(self.v))

    def relative_errors(self, output: Array, expected: Array) -> Array:
        """Each entry's error, over the largest |V| of its head."""
        difference = np.subtract(output, expected, dtype=np.float64)
        return np.asarray(np.abs(difference) / self.largest_values[:, None, None])

    def last_queries(self, rows: int) -> "Problem":
        """A slice to time and scale. Its keys come rotated, or scaling would repeat that work."""
        if rows >= self.m:
            return self
        return replace(self, q=self.q[:, -rows:].copy(), k=self.rotated_k, keys_rotated=True)

    def first_tokens(self, count: int) -> "Problem":
        q, k, v = (x[:, :count].copy() for x in (self.q, self.k, self.v))
        mask = None if self.mask is None else self.mask[:count, :count].copy()
        return replace(self, q=q, k=k, v=v, mask=mask)

    def fold(self) -> "Problem":
        """A few queries on grouped heads, as more queries on each key head."""
        folds = len(self.q) // len(self.k)
        mask = None if self.explicit_mask is None else np.tile(self.explicit_mask, (folds, 1))
        q = self.q.reshape(len(self.k), -1, self.d)
        return replace(self, q=q, folds=folds, causal=False, mask=mask)

    def astype(self, dtype: DTypeLike) -> "Problem":
        return replace(self, q=self.q.astype(dtype), k=self.k.astype(dtype), v=self.v.astype(dtype))

    def averaging_error(self, output: Array) -> float:
        """How far the plain mean of V is from the last query's output."""
        mean = self.v.mean(axis=1, dtype=np.float64).repeat(len(self.q) // len(self.v), axis=0)
        return distance(mean, output[:, -1])


def distance(first: Array, second: Array) -> float:
    """The largest absolute difference, and infinity for a NaN."""
    largest = float(np.abs(np.subtract(first, second, dtype=np.float64)).max())
    return float("inf") if np.isnan(largest) else largest


def with_signs(q: Array, k: Array) -> Problem:
    """V is the sign of the rotated K, so that the output depends on the logits."""
    return Problem(q, k, np.sign(rotated(k, np.arange(k.shape[1]), Problem.base)))


def normal(heads: int, key_heads: int, m: int, n: int, d: int) -> Problem:
    random = np.random.default_rng(0)
    q = random.standard_normal((heads, m, d), dtype=np.float32)
    return with_signs(q, random.standard_normal((key_heads, n, d), dtype=np.float32))


def uniform(n: int, d: int, half_width: float) -> Problem:
    q, k = np.random.default_rng(0).uniform(-half_width, half_width, (2, 1, n, d))
    return with_signs(q.astype(np.float32), k.astype(np.float32))


def bounded8(n: int) -> Problem:
    return uniform(n, 8, 1)


def general4(n: int) -> Problem:
    problem = uniform(n, 4, 0.5)
    noise = np.random.default_rng(1).uniform(-0.25, 0.25, (2 * n - 1, 8))
    return replace(problem, v=np.sign(problem.k), blocks=noise + [0.5, 0, 0, 0.5] * 2)
