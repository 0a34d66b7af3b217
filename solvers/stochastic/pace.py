"""The spectrum of a batch's curvature, from which step sizes follow, kept roughly up to date."""

from collections.abc import Callable

import torch

from solvers.base import Memory
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import Spectrum

ESTIMATE_EVERY = 50
"""The outer steps between estimates of the spectrum. Until then, they come at the powers of two."""


def current_spectrum(memory: Memory, draw: Callable[[], Curvature]) -> Spectrum:
    """Return the remembered spectrum of a batch's curvature, and estimate it again when due."""
    done = int(memory.get("outer_steps", 0))
    due = done & (done - 1) == 0 if done < ESTIMATE_EVERY else done % ESTIMATE_EVERY == 0
    if "radius" not in memory or (due and int(memory["estimated_at"]) != done):
        curvatures = (draw() for _ in range(1 if "radius" in memory else 3))
        found, sizes, products = [], [], 0
        for curvature in curvatures:
            before = curvature.products
            found.append(Spectrum.of(curvature))
            sizes.append(curvature.examples())
            products += curvature.products - before
        # Batches differ, so a large radius is forgotten slowly. A small batch takes short steps, so
        # its radius counts for less.
        most = max(int(memory.get("inner.most", 0)), *sizes)
        radii = (each.radius * size / most for each, size in zip(found, sizes, strict=True))
        radius = max(0.7 * float(memory.get("radius", 0)), *radii)
        memory["radius"] = torch.tensor(radius, dtype=torch.float64)
        memory["lowest"] = torch.tensor(min(each.lowest for each in found), dtype=torch.float64)
        memory["estimated_at"], memory["unreported"] = torch.tensor(done), torch.tensor(products)
    return Spectrum(float(memory["lowest"]), float(memory["radius"]))


def end_outer_step(memory: Memory, radius: float) -> int:
    """Remember the spectral radius, and return the products that this step's estimates took."""
    memory["radius"] = torch.tensor(radius, dtype=torch.float64)
    memory["outer_steps"] = torch.tensor(int(memory.get("outer_steps", 0)) + 1)
    return int(memory.pop("unreported", 0))


class Sizes:
    """Statistics of the batch sizes so far, by which each batch is weighted for its examples."""

    def __init__(self, memory: Memory, name: str) -> None:
        self._memory, self._keys = memory, [f"{name}.{k}" for k in ("count", "total", "most")]
        self._count, self._total, self._most = (int(memory.get(key, 0)) for key in self._keys)

    def weigh(self, examples: int) -> tuple[float, float]:
        """Count a batch. Return its size relative to the largest batch and to the mean batch."""
        self._count, self._total = self._count + 1, self._total + examples
        self._most = max(self._most, examples)
        return examples / self._most, examples * self._count / self._total

    def save(self) -> None:
        values = map(torch.tensor, (self._count, self._total, self._most))
        self._memory.update(zip(self._keys, values, strict=True))
