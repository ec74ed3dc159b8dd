"""Matrices of a few shared coordinates and many blocks that meet only through those.

Pooled regions give the Hessian this shape. Its Cholesky factor keeps it, so a metric that is as
good as a dense one costs no more than the number of regions. With no blocks it is simply dense.
Vectors are [..., coordinate, member], and the matrices may have the same axes in front.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr.graph import connected

_ALWAYS_DENSE = 48


@dataclass(frozen=True)
class Layout:
    size: int
    shared: Any  # [coordinate]
    own: Any  # [block, coordinate], filled up with `size`

    @classmethod
    def of(cls, size: int, terms: Sequence[Collection[int]]) -> "Layout":
        """From the coordinates that each term of the likelihood depends on."""
        counts = Counter(i for term in terms for i in term)
        local = {i for i, n in counts.items() if 2 * n <= len(terms) and size > _ALWAYS_DENSE}
        blocks = [sorted(x) for x in connected(local.intersection(term) for term in terms)]
        width = max(map(len, blocks), default=0)
        own = np.array([x + [size] * (width - len(x)) for x in blocks], int).reshape(
            len(blocks), width
        )
        return cls(size, np.array([i for i in range(size) if i not in local], int), own)

    @property
    def width(self) -> int:
        return int(len(self.shared) + self.own.shape[1])

    def split(self, x: Array) -> tuple[Array, Array]:
        own = x[..., np.minimum(self.own, self.size - 1), :] * (self.own < self.size)[..., None]
        return x[..., self.shared, :], own

    def join(self, shared: Array, own: Array) -> Array:
        x = np.empty((*shared.shape[:-2], self.size + 1, shared.shape[-1]))
        x[..., self.shared, :], x[..., self.own, :] = shared, own
        return x[..., :-1, :]

    def filling(self) -> Array:
        """1 on the diagonal where a block is filled up."""
        return np.asarray(np.eye(self.own.shape[1]) * (self.own == self.size)[..., None])

    def diagonal(self, scale: Array) -> "Arrow":
        shared, own = self.split(scale)
        cross = np.zeros((*own.shape[:-1], len(self.shared)))
        return Arrow(
            self,
            shared * np.eye(len(self.shared)),
            cross,
            own * np.eye(own.shape[-2]) + self.filling(),
        )

    def from_columns(self, columns: Array) -> "Arrow":
        """The lower part of a symmetric matrix, from its product with `Arrow.columns` of 1."""
        (shared, own), g = self.split(columns), len(self.shared)
        top, blocks = shared[..., :g], own[..., g:]
        return Arrow(
            self, (top + top.mT) / 2, own[..., :g], (blocks + blocks.mT) / 2 + self.filling()
        )

    def covariance(self, x: Array) -> "Arrow":
        shared, own = self.split((x - x.mean(axis=-1, keepdims=True)) / (x.shape[-1] - 1) ** 0.5)
        return Arrow(self, shared @ shared.T, own @ shared.T, own @ own.mT + self.filling())


@dataclass(frozen=True)
class Arrow:
    """Lower triangular by blocks, or else the lower part of a symmetric matrix."""

    layout: Layout
    top: Array  # [shared, shared]
    cross: Array  # [block, own, shared]
    own: Array  # [block, own, own]

    def __getitem__(self, index: Any) -> "Arrow":
        return Arrow(self.layout, self.top[index], self.cross[index], self.own[index])

    def __setitem__(self, index: Any, other: "Arrow") -> None:
        self.top[index], self.cross[index], self.own[index] = other.top, other.cross, other.own

    def __matmul__(self, other: "Arrow") -> "Arrow":
        cross = self.cross @ other.top[..., None, :, :] + self.own @ other.cross
        return Arrow(self.layout, self.top @ other.top, cross, self.own @ other.own)

    def times(self, z: Array) -> Array:
        shared, own = self.layout.split(z)
        return self.layout.join(
            self.top @ shared, self.cross @ shared[..., None, :, :] + self.own @ own
        )

    def transposed_times(self, y: Array) -> Array:
        shared, own = self.layout.split(y)
        return self.layout.join(
            self.top.mT @ shared + (self.cross.mT @ own).sum(axis=-3), self.own.mT @ own
        )

    def solve(self, x: Array) -> Array:
        shared, own = self.layout.split(x)
        shared = np.linalg.inv(self.top) @ shared
        return self.layout.join(
            shared, np.linalg.inv(self.own) @ (own - self.cross @ shared[..., None, :, :])
        )

    def columns(self) -> Array:
        """The k-th columns of all blocks are added up, since they do not overlap."""
        beside = np.zeros((*self.top.shape[:-1], self.own.shape[-1]))
        return self.layout.join(
            np.concatenate([self.top, beside], axis=-1),
            np.concatenate([self.cross, self.own], axis=-1),
        )

    def diagonal(self) -> Array:
        """Of a factor: the sd of each coordinate, given those before it."""
        return self.layout.join(
            *(np.einsum("...ii->...i", x)[..., None] for x in (self.top, self.own))
        )[..., 0]

    def inverse_factor(self, floor: float) -> "Arrow":
        """L, with L L' the inverse of this symmetric matrix once its eigenvalues are positive."""
        own = _factor(self.own, -1, floor)
        slopes = -own @ (own.mT @ self.cross)
        top = _factor(self.top + (self.cross.mT @ slopes).sum(axis=-3), -1, floor)
        return Arrow(self.layout, top, slopes @ top[..., None, :, :], own)

    def block_factor(self, power: float, weight: float) -> "Arrow":
        """L, with L L' a power of the diagonal blocks, once `weight` has drawn them towards 1."""
        blocks = (x + weight * (np.eye(x.shape[-1]) - x) for x in (self.top, self.own))
        top, own = (_factor(x, power, 1e-8) for x in blocks)
        return Arrow(self.layout, top, np.zeros_like(self.cross), own)

    def dense(self) -> Array:
        return self.times(np.eye(self.layout.size))


def _factor(matrix: Array, power: float, floor: float) -> Array:
    """By QR, since Cholesky's method fails on a matrix that is nearly singular."""
    if not matrix.size:
        return matrix
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
    root = vectors * np.maximum(abs(values), floor)[..., None, :] ** (power / 2)
    lower = np.asarray(np.linalg.qr(root.mT, mode="r")).mT
    return np.asarray(lower * np.where(np.einsum("...ii->...i", lower) < 0, -1, 1)[..., None, :])
