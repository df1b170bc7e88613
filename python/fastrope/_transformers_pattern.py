"""A mask of transformers, said in fastrope's options rather than entry by entry."""

from typing import NamedTuple

import torch

from ._options import Options


class Pattern(NamedTuple):
    """Which keys each query sees, in a mask of the shape (batch, 1, m, n).

    Query i and key j are at the lag i + offset - j. The key is seen if the lag is at most `left`
    and at least -`right`, and if `visible` is true there. None sets no limit. `visible` has the
    shape (batch, 1, 1 or m, n), and is never written to.
    """

    batch: int
    m: int
    n: int
    dtype: torch.dtype
    offset: int = 0
    left: int | None = None
    right: int | None = None
    visible: torch.Tensor | None = None

    def entries(self) -> torch.Tensor:
        """The mask that `eager` gets: 0 where a key is seen, and the lowest number elsewhere."""
        queries = torch.arange(self.m, device="cpu")[:, None] + self.offset
        keys = torch.arange(self.n, device="cpu")
        lowest = torch.finfo(self.dtype).min
        entries = torch.zeros(self.batch, 1, self.m, self.n, dtype=self.dtype, device="cpu")
        if self.left is not None:
            entries.masked_fill_(keys < queries - self.left, lowest)
        if self.right is not None:
            entries.masked_fill_(keys > queries + self.right, lowest)
        if self.visible is not None:
            entries.masked_fill_(~self.visible, lowest)
        return entries

    def options(self, m: int, n: int) -> Options | None:
        """The options for an attention of m queries and n keys, or None if they do not fit."""
        options: Options = {} if self.visible is None else {"mask": self.visible}
        if self.left is None and self.right is None:
            # A model may count on None for a mask that hides nothing, and so ask for any shape.
            fits = self.visible is None or (self.n == n and self.visible.shape[2] in (1, m))
            return options if fits else None
        if self.m != m or self.n != n:
            return None
        options["query_offset"] = self.offset
        if self.left is not None:
            options["left_window"] = self.left
        if self.right == 0:
            options["causal"] = True
        elif self.right is not None:
            options["right_window"] = self.right
        return options

    def part(self, rows: slice, columns: slice) -> "Pattern":
        """The pattern of mask[:, :, rows, columns], for slices without a step."""
        queries, keys = range(self.m)[rows], range(self.n)[columns]
        visible = self.visible
        if visible is not None:
            visible = visible[:, :, rows if visible.shape[2] > 1 else slice(None), columns]
        offset = self.offset + queries.start - keys.start
        return self._replace(m=len(queries), n=len(keys), offset=offset, visible=visible)
