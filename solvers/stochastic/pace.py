"""The spectrum of a batch's curvature, from which step sizes follow, kept roughly up to date."""

from collections.abc import Callable

import torch

from solvers.base import Memory
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import Spectrum

ESTIMATE_EVERY = 50
"""Outer steps between estimates. Before that, they come at the powers of two."""


def current_spectrum(memory: Memory, draw: Callable[[], Curvature]) -> Spectrum:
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
        # Batches differ, so a large estimate is forgotten slowly. A short one takes short steps.
        most = max(int(memory.get("inner.most", 0)), *sizes)
        radii = (each.radius * size / most for each, size in zip(found, sizes, strict=True))
        radius = max(0.7 * float(memory.get("radius", 0)), *radii)
        memory["radius"] = torch.tensor(radius, dtype=torch.float64)
        memory["lowest"] = torch.tensor(min(each.lowest for each in found), dtype=torch.float64)
        memory["estimated_at"], memory["unreported"] = torch.tensor(done), torch.tensor(products)
    return Spectrum(float(memory["lowest"]), float(memory["radius"]))


def end_outer_step(memory: Memory, radius: float) -> int:
    """Keep the largest curvature seen, and return the products that estimates took in this step."""
    memory["radius"] = torch.tensor(radius, dtype=torch.float64)
    memory["outer_steps"] = torch.tensor(int(memory.get("outer_steps", 0)) + 1)
    return int(memory.pop("unreported", 0))


class Sizes:
    """The sizes of the batches so far, so that a short one counts for no more than its examples."""

    def __init__(self, memory: Memory, name: str) -> None:
        self._memory, self._keys = memory, [f"{name}.{k}" for k in ("count", "total", "most")]
        self._count, self._total, self._most = (int(memory.get(key, 0)) for key in self._keys)

    def weigh(self, examples: int) -> tuple[float, float]:
        """A batch's size over the largest, for a step, and over the mean, for an average."""
        self._count, self._total = self._count + 1, self._total + examples
        self._most = max(self._most, examples)
        return examples / self._most, examples * self._count / self._total

    def save(self) -> None:
        values = map(torch.tensor, (self._count, self._total, self._most))
        self._memory.update(zip(self._keys, values, strict=True))
