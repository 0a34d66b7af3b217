"""Many tensors as one vector, and the few vector operations that need care."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from solvers.errors import NonFiniteError

Tensors = Sequence[Tensor]
Gradients = Sequence[Tensor | None]
"""One gradient for each tensor. `None` marks an unused tensor, and is not the same as zero."""


class Layout:
    """Where each of several tensors lies in one vector of their widest dtype, float32 at least."""

    def __init__(self, tensors: Tensors) -> None:
        self.shapes = [tensor.shape for tensor in tensors]
        self.sizes = [tensor.numel() for tensor in tensors]
        self.dtypes = [tensor.dtype for tensor in tensors]
        self.form = *self.shapes, *self.dtypes
        self.dtype = torch.float64 if torch.float64 in self.dtypes else torch.float32
        self.device = tensors[0].device
        self._needs_casts = any(dtype != self.dtype for dtype in self.dtypes)
        self.precision = self.dtype
        """The narrowest dtype, which limits how exact any result can be."""
        if self._needs_casts:
            self.precision = max(self.dtypes, key=lambda dtype: torch.finfo(dtype).eps)

    def split(self, vector: Tensor) -> list[Tensor]:
        """Split a vector into tensors. A gradient by one of them is a partial derivative."""
        if len(self.sizes) == 1:
            as_it_is = vector.is_leaf and len(self.shapes[0]) == 1
            views = [vector if as_it_is else vector.view(self.shapes[0])]
        else:
            pairs = zip(vector.split_with_sizes(self.sizes), self.shapes, strict=True)
            views = [piece if len(shape) == 1 else piece.view(shape) for piece, shape in pairs]
        if self._needs_casts:
            return [view.to(dtype) for view, dtype in zip(views, self.dtypes, strict=True)]
        return views

    def leaves(self, vector: Tensor) -> list[Tensor]:
        """Split a vector into detached tensors that require grad, as a module's parameters do."""
        return [piece.requires_grad_() for piece in self.split(vector.detach())]

    def join(self, tensors: Gradients) -> Tensor:
        pieces = [
            torch.zeros(size, dtype=self.dtype, device=self.device)
            if tensor is None
            else (tensor.to_dense() if tensor.is_sparse else tensor).flatten()
            for tensor, size in zip(tensors, self.sizes, strict=True)
        ]
        vector = torch.cat(pieces) if len(pieces) > 1 else pieces[0]
        return vector if vector.dtype == self.dtype else vector.to(self.dtype)

    def used(self, gradients: Gradients) -> Tensor | None:
        """Return a mask of the entries that have a gradient, or `None` if all do."""
        flags = [gradient is not None for gradient in gradients]
        if all(flags):
            return None
        sizes = torch.tensor(self.sizes, device=self.device)
        return torch.tensor(flags, device=self.device).repeat_interleave(sizes)


def norm(vector: Tensor, squared: float | None = None) -> float:
    """Return the Euclidean norm, safe from overflow. `squared` is the sum of squares, if known."""
    if squared is None and vector.ndim == 1 and vector.element_size() >= 4:
        squared = dot(vector, vector)
    length = torch.linalg.vector_norm(vector).item() if squared is None else math.sqrt(squared)
    if 1e-15 < length < 1e15 or math.isnan(length) or vector.numel() == 0:
        return length
    largest = vector.abs().max().item()
    if largest in (0, math.inf):
        return largest
    return largest * torch.linalg.vector_norm(vector / largest).item()


def dot(left: Tensor, right: Tensor) -> float:
    return torch.dot(left, right).item()


def add(left: Gradients, right: Gradients) -> list[Tensor | None]:
    return [b if a is None else a if b is None else a + b for a, b in zip(left, right, strict=True)]


def scaled(gradients: Gradients, weight: float) -> Gradients:
    return gradients if weight == 1 else [None if g is None else g * weight for g in gradients]


def random_like(vector: Tensor, *rows: int, seed: int = 0) -> Tensor:
    """Return seeded Gaussian noise that is the same on every device and every rank."""
    generator = torch.Generator().manual_seed(seed)
    shape = (*rows, *vector.shape)
    return torch.randn(shape, generator=generator, dtype=vector.dtype).to(vector.device)


def default_tolerance(dtype: torch.dtype) -> float:
    """Return a relative accuracy that iterations reach in this dtype on a well-posed problem."""
    return {torch.float64: 1e-10, torch.float32: 1e-5}.get(dtype, 1e-2)


def require_finite(value: float, what: str, remedy: str) -> float:
    if not math.isfinite(value):
        raise NonFiniteError(f"{what} is not finite ({value}). {remedy}")
    return value
