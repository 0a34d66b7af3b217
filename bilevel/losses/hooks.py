"""Apply the hooks on the user's tensors to our gradients, as `backward()` would apply them."""

from collections.abc import Callable

import torch
from torch import Tensor

from bilevel.data.randomness import GLOBAL, Draws
from solvers.torch_private import gradient_hooks
from solvers.vectors import Gradients, Tensors


class Hooks:
    """The gradient hooks of some tensors. It is false if none of the tensors has a hook."""

    def __init__(self, tensors: Tensors, tasks: int | None = None) -> None:
        self._tensors, self._tasks = tensors, tasks
        self._hooks = [gradient_hooks(tensor) for tensor in tensors]
        self.were_applied = False
        self._active: set[int] = set()
        """The ids of the hooks that have been seen to change a gradient."""
        self.changed: set[int] = set()
        """The indices of the tensors whose gradient a hook has been seen to change."""

    def __bool__(self) -> bool:
        return any(self._hooks)

    def anew(self) -> "Hooks":
        """Return the same hooks for a single task, with no record of earlier calls."""
        return Hooks(self._tensors)

    def for_one_batch(self) -> Callable[[Gradients], Gradients]:
        """Return a version of `apply` whose calls all repeat the random draws of its first."""
        draws = Draws()

        def apply(gradients: Gradients) -> Gradients:
            with draws.repeated():
                return self.apply(gradients)

        return apply

    def apply(self, gradients: Gradients) -> Gradients:
        def hooked(index: int, gradient: Tensor | None) -> Tensor | None:
            if gradient is None or not self._hooks[index]:
                return gradient
            if self._tasks:
                return torch.stack([self._apply_to(index, own) for own in gradient])
            return self._apply_to(index, gradient)

        self.were_applied = True
        return [hooked(index, gradient) for index, gradient in enumerate(gradients)]

    def _apply_to(self, index: int, gradient: Tensor) -> Tensor:
        for hook in self._hooks[index]:
            if id(hook) not in self._active:
                # Try a detached gradient first: a logging hook might keep a graph, or fail on one.
                with GLOBAL.untouched(["torch"]):
                    if torch.equal(_call(hook, gradient.detach()), gradient):
                        continue
                self._active.add(id(hook))
            self.changed.add(index)
            gradient = _call(hook, gradient)
        return gradient


def _call(hook: Callable[[Tensor], Tensor | None], gradient: Tensor) -> Tensor:
    own = gradient.clone()  # the hook may work in place
    return own if (result := hook(own)) is None else result
