"""The members of an ensemble, from a sampler or from draws that the user gave."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from epiplume.ensemble.precedence import swept
from epiplume.model import Design, Draws, Stream, join, stream
from epiplume.stats.resampling import systematic

Piece = tuple[int, int, int]  # a block, and a range of members within it

_BLOCK = 2**16


class Members:
    """They come in blocks, so that any number of them fits in memory."""

    def __init__(self, source: Design | Draws, seed: int | None = None) -> None:
        """With a `seed`, each member also gets a random stream for its solver."""
        self.seed = seed
        if isinstance(source, Draws) and seed is not None:
            source = source.keyed(stream(seed, Stream.SOLVER))
        self.source = source
        self.design = source if isinstance(source, Design) else None
        if isinstance(source, Design):
            self.sizes = source.sizes
        else:
            block = min(_BLOCK, max(256, -(-len(source) // 16)))
            self.sizes = [min(block, len(source) - i) for i in range(0, len(source), block)]
        self.size = sum(self.sizes)
        self.weighted = isinstance(source, Draws) and source.weights is not None
        # In these designs, members are not independent of each other, but blocks are.
        self.replicated = self.design is not None and self.design.sampler != "mc"
        self.block = lru_cache(maxsize=4)(self._block)

    def __reduce__(self) -> tuple[Any, ...]:
        return Members, (self.source, self.seed)

    def _block(self, index: int) -> Draws:
        if isinstance(self.source, Design):
            rng = None if self.seed is None else stream(self.seed, Stream.SOLVER, index)
            return self.source.block(index).keyed(rng)
        start = index * self.sizes[0]
        return self.source.take(slice(start, start + self.sizes[index]))

    def pieces(self, most: int) -> Iterator[Piece]:
        for index, size in enumerate(self.sizes):
            count = -(-size // most)
            each = -(-size // (16 * count)) * 16
            for start in range(0, size, each):
                yield index, start, min(size, start + each)

    def draws(self, piece: Piece) -> Draws:
        return self.block(piece[0]).take(slice(piece[1], piece[2]))

    def first(self, count: int) -> Draws:
        if isinstance(self.source, Draws):
            return self.source.take(slice(count))
        blocks = int(np.searchsorted(np.cumsum(self.sizes), min(count, self.size))) + 1
        return join(map(self.block, range(blocks))).take(slice(count))

    def all(self) -> Draws:
        return self.first(self.size)

    def typical(self, count: int) -> Draws:
        """Up to `count` members of equal weight that stand for the whole."""
        if isinstance(self.source, Design):
            return self.first(count)
        weights = np.ones(self.size) if self.source.weights is None else self.source.weights
        count = count if self.weighted else min(count, self.size)
        return Draws(self.source.take(systematic(weights, count)).columns, size=count)

    def varying(self, names: Sequence[str]) -> Members:
        """With the other inputs held at their centre."""
        if isinstance(self.source, Design):
            return Members(replace(self.source, only=tuple(names)), self.seed)
        return Members(swept(self.source.keyed(None), names), self.seed)

    @property
    def alike(self) -> bool:
        return self.design is not None and not self.design.names and self.seed is None

    def __str__(self) -> str:
        if self.alike:
            return "one run, since nothing is uncertain"
        return f"{self.size:,} members ({self.design.sampler if self.design else 'given draws'})"
