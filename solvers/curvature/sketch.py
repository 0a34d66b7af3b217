"""A low-rank Nyström approximation of the curvature, from a random sketch."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import checked_norm
from solvers.vectors import random_like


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
