"""ADMM in its Douglas-Rachford form, with an adaptive penalty and Anderson acceleration.

One vector u holds the whole state. The blocks with closed-form updates are z = prox(u), their scaled
multipliers are z - u, and the least-squares block is fitted to 2z - u.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mespmodels.formulations.core.arrays import Vector
from mespmodels.formulations.core.base import Point

MEMORY = 10
ADAPT_EVERY = 60


class Blocks(Protocol):
    def initial(self) -> Vector: ...

    def prox(self, u: Vector, rho: float) -> Vector:
        """The closed-form updates."""

    def fit(self, target: Vector, rho: float) -> Vector:
        """The least-squares update, as its image under the constraints."""

    def point(self, u: Vector, z: Vector, rho: float) -> Point: ...


@dataclass(frozen=True)
class Rules:
    most: int
    adaptive: bool = True
    accelerated: bool = True


class Step(NamedTuple):
    number: int
    u: Vector
    z: Vector
    rho: float
    residual: float  # how far the copies are from agreeing


def iterate(blocks: Blocks, u: Vector, rho: float, rules: Rules) -> Iterator[Step]:
    steps, changes = np.zeros((2, MEMORY, len(u)))
    gram = np.zeros((MEMORY, MEMORY))
    stored = 0
    last: tuple[Vector, Vector, float] | None = None  # the previous plain step, its residual and that one's size
    anchor: tuple[Vector, Vector] | None = None
    for count in range(1, rules.most + 1):
        z = blocks.prox(u, rho)
        residual = blocks.fit(2 * z - u, rho) - z
        size = float(np.linalg.norm(residual))
        yield Step(count, u, z, rho, size)
        if last is not None and stored and not size <= 2 * last[2]:
            u, stored, last = last[0], 0, None  # the extrapolation overshot: take the plain step
            continue
        if rules.adaptive and count % ADAPT_EVERY == 0:
            # The penalty follows how far the multipliers have moved against the variables.
            multipliers, previous = rho * (u - z), anchor
            anchor = z, multipliers
            if previous is not None:
                moved = (float(np.linalg.norm(multipliers - previous[1])), float(np.linalg.norm(z - previous[0])))
                wanted = float(np.clip(moved[0] / max(moved[1], 1e-300), rho / 10, rho * 10))
                if not 0.4 < wanted / rho < 2.5 and 1e-6 < wanted < 1e6:
                    rho = float(np.sqrt(rho * wanted))
                    u, stored, last = z + multipliers / rho, 0, None
                    continue
        plain = u + residual
        u = plain
        if last is not None and rules.accelerated:
            slot, stored = stored % MEMORY, stored + 1
            used = min(stored, MEMORY)
            steps[slot], changes[slot] = plain - last[0], residual - last[1]
            gram[slot, :used] = gram[:used, slot] = changes[:used] @ changes[slot]
            ridge = (1e-9 * np.trace(gram[:used, :used]) + 1e-8 * size**2 + 1e-300) * np.eye(used)
            u = plain - np.linalg.solve(gram[:used, :used] + ridge, changes[:used] @ residual) @ steps[:used]
        last = plain, residual, size
