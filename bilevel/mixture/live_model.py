"""The model and the optimiser that someone else's loop is training, which are only ever read."""

import math
from collections.abc import Mapping
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from solvers.errors import NonFiniteError, ProblemError

LONGEST_ACCUMULATION = 1024
"""The batches for which gradients may build up before a model counts as not being trained."""


class LiveModel:
    """Tells from the norms of the parameters whether training has moved them."""

    def __init__(self, model: nn.Module) -> None:
        if not isinstance(model, nn.Module):
            raise ProblemError(f"model must be a torch.nn.Module, not {type(model).__name__}.")
        is_wrapped = isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel)
        self.model: nn.Module = model.get_submodule("module") if is_wrapped else model
        self.optimizer: torch.optim.Optimizer | None = None
        self._checksum, self._changed_at = 0.0, 0
        self._trained()

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    def use_optimizer(self, optimizer: torch.optim.Optimizer | None) -> None:
        if optimizer is not None:
            if not isinstance(optimizer, torch.optim.Optimizer):
                raise ProblemError(
                    f"optimizer must be your torch.optim object, not {type(optimizer).__name__}."
                )
            held = {id(tensor) for group in optimizer.param_groups for tensor in group["params"]}
            if held.isdisjoint(map(id, self._trained())):
                raise ProblemError(
                    "The model is not being trained: the optimiser holds none of its parameters. "
                    "Give Mixture the very model that the optimiser was made from."
                )
        self.optimizer = optimizer

    def remember(self) -> None:
        self._checksum = self._current_checksum()

    def has_changed(self, step: int) -> bool:
        """Tell whether the parameters moved since the last call, and refuse an idle model."""
        if not math.isfinite(checksum := self._current_checksum()):
            raise NonFiniteError(f"After {step} batches, the model's parameters are not finite.")
        if checksum != self._checksum:
            self._checksum, self._changed_at = checksum, step
            return True
        # Accumulation and a learning rate that starts or ends at zero both pause the parameters.
        may_be_paused = self._changed_at or any(p.grad is not None for p in self._trained())
        if not may_be_paused or (not self._changed_at and step > LONGEST_ACCUMULATION):
            _refuse_idle(step)
        return False

    def require_change(self, step: int) -> None:
        if self._current_checksum() == self._checksum:
            _refuse_idle(step)

    def state_dict(self) -> dict[str, Any]:
        return {"checksum": self._checksum, "changed_at": self._changed_at}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._checksum, self._changed_at = state["checksum"], state["changed_at"]

    def _trained(self) -> list[nn.Parameter]:
        if not (trained := [p for p in self.model.parameters() if p.requires_grad]):
            raise ProblemError(
                "The model is not being trained: none of its parameters has requires_grad=True."
            )
        return trained

    @torch.no_grad()
    def _current_checksum(self) -> float:
        norms = [torch.linalg.vector_norm(p, dtype=_at_least_float32(p)) for p in self._trained()]
        return math.fsum(torch.stack(norms).tolist())


def _at_least_float32(tensor: Tensor) -> torch.dtype:
    return torch.promote_types(tensor.dtype, torch.float32)


def _refuse_idle(step: int) -> NoReturn:
    raise ProblemError(
        f"The model is not being trained: its parameters are unchanged after {step} batches. Call "
        "backward() and optimizer.step() inside the loop over the mixture, on the model that "
        "Mixture was given, and do not read the batches ahead of time."
    )
