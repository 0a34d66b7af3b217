"""Estimates of the curvature's eigenvalues and leading eigenvectors, from a few products."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from solvers.curvature.products import Curvature
from solvers.vectors import norm, random_like, require_finite

CONDITION = 100
"""The condition number that `damping="auto"` aims for."""


@dataclass(frozen=True)
class Spectrum:
    lowest: float
    radius: float

    @classmethod
    def of(cls, curvature: Curvature) -> Self:
        """Estimate the spectrum of the curvature without its damping."""
        eigenvalues = ritz_values(curvature, products=20) - curvature.damping
        return cls(eigenvalues[0].item(), eigenvalues.abs().max().item())

    @property
    def damping(self) -> float:
        """The least damping that brings the condition number down to `CONDITION`.

        A negative eigenvalue counts twice, as its estimate errs towards zero.
        """
        lowest = min(self.lowest, 2 * self.lowest)
        return max((self.radius - CONDITION * lowest) / (CONDITION - 1), 0.0)

    def is_indefinite(self, damping: float, precision: torch.dtype) -> bool:
        return self.lowest + damping < -100 * torch.finfo(precision).eps * self.radius


def spectral_radius(curvature: Curvature) -> float:
    """Estimate the largest |eigenvalue| by ten power iterations, which err low for a Hessian."""
    vector = curvature.restrict(random_like(curvature.params))
    radius = norm(vector)
    for _ in range(10):
        vector = curvature(vector / radius)
        previous, radius = radius, checked_norm(vector)
        if radius in (0, previous):
            break
    return radius


def ritz_values(curvature: Curvature, products: int) -> Tensor:
    """Estimate eigenvalues by Arnoldi iteration, and return their real parts in ascending order.

    The extreme eigenvalues converge first.
    """
    start = curvature.restrict(random_like(curvature.params))
    krylov = Krylov(curvature, start, products)
    while krylov.size < krylov.capacity and not krylov.exhausted:
        krylov.extend()
    projected = krylov.hessenberg[: krylov.size, : krylov.size]
    if curvature.symmetric:
        return torch.linalg.eigvalsh((projected + projected.T) / 2)
    return torch.linalg.eigvals(projected).real.sort().values


class Krylov:
    """An orthonormal basis of start, H·start, H²·start, …, and H projected onto it."""

    def __init__(self, curvature: Curvature, start: Tensor, capacity: int) -> None:
        self.curvature, self.size, self.exhausted = curvature, 0, False
        self.capacity = min(capacity, start.numel())
        self.basis = start.new_empty(self.capacity + 1, start.numel())
        self.basis[0] = start / norm(start)
        self.hessenberg = torch.zeros(self.capacity + 1, self.capacity, dtype=torch.float64)

    def extend(self) -> None:
        vector, basis = self.curvature(self.basis[self.size]), self.basis[: self.size + 1]
        whole = checked_norm(vector)
        for _ in range(2):  # the second pass removes what rounding left of the first
            overlaps = basis @ vector
            vector = vector - overlaps @ basis
            self.hessenberg[: self.size + 1, self.size] += overlaps.cpu()
        remainder = norm(vector)
        self.hessenberg[self.size + 1, self.size] = remainder
        self.size += 1
        self.exhausted = remainder <= 10 * torch.finfo(vector.dtype).eps * whole
        if not self.exhausted:
            self.basis[self.size] = vector / remainder


def checked_norm(product: Tensor, squared: float | None = None) -> float:
    remedy = "Look in the inner loss for a root, norm or power at zero, where it has no curvature."
    return require_finite(norm(product, squared), "A Hessian-vector product", remedy)


@dataclass(frozen=True)
class Sketch:
    """A Nyström approximation of the curvature, by its leading positive eigenvalues and vectors."""

    eigenvectors: Tensor
    """The eigenvectors, one in each row."""
    eigenvalues: Tensor
    indefinite: bool = False

    @classmethod
    def of(cls, curvature: Curvature, rank: int) -> Self:
        """Compute (H·Ω)(Ωᵀ·H·Ω)⁺(H·Ω)ᵀ for a random orthonormal Ω, with `rank` products."""
        noise = random_like(curvature.params, min(rank, curvature.params.numel()))
        probes = torch.linalg.qr(noise.T).Q.T.contiguous()
        images = torch.stack([curvature.undamped(probe) for probe in probes])
        scale = checked_norm(images.flatten()) or 1.0
        images /= scale
        core, rotation = torch.linalg.eigh(probes @ images.T)
        rounding = 10 * torch.finfo(curvature.precision).eps * core.abs().max()
        kept = core > rounding
        factor = (rotation[:, kept] * core[kept].rsqrt()).T @ images
        _, roots, eigenvectors = torch.linalg.svd(factor, full_matrices=False)
        return cls(eigenvectors, roots.square() * scale, bool(core[0] < -10 * rounding))

    def split_solve(self, vector: Tensor, damping: float) -> tuple[Tensor, Tensor]:
        """Return (H + damping)⁻¹ times the part inside the sketch, and the part outside it."""
        overlaps = self.eigenvectors @ vector
        inside = (overlaps / (self.eigenvalues + damping)) @ self.eigenvectors
        whole = len(self.eigenvalues) == len(vector)
        return inside, torch.zeros_like(vector) if whole else vector - overlaps @ self.eigenvectors

    def precondition(self, vector: Tensor, damping: float) -> Tensor:
        """Flatten the leading eigenvalues to the sketch's smallest (Frangella et al., 2023)."""
        smallest = self.eigenvalues[-1].item() if len(self.eigenvalues) else 1.0
        shrinkage = (smallest + damping) / (self.eigenvalues + damping) - 1
        return torch.addmv(vector, self.eigenvectors.T, self.eigenvectors @ vector * shrinkage)
