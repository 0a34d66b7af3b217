"""Follow a hypergradient as far as plain training runs show that it helps."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from torch import Tensor

from bilevel.door.binding import Binding
from bilevel.door.outer_loss import OuterLoss
from bilevel.door.randomness import RandomStream
from bilevel.door.state import State
from bilevel.outer_step import autograd_on
from solvers.errors import NonFiniteError
from solvers.inner.descent import solve_inner
from solvers.vectors import Tensors

_SOFTNESS = 0.4
"""An entry whose gradient is this share of the largest moves 0.7 times as far."""
_WORTH_DOUBLING = 1 / 3
"""Of the rate at which the loss fell on the stretch before."""
_SHRINKAGE = 0.75
_SHORTEST = 1 / 64


class Reruns:
    """The coming outer step's training run, to repeat on the same batches and random draws."""

    def __init__(self, binding: Binding, state: State) -> None:
        self._binding, self._start = binding, state.copy()
        self._positions, self._random = binding.data.state_dict(), RandomStream(None)
        self.whole_outer = binding.problem.inner_start is None
        """Where hyper sets the start, an outer batch belongs with the inner ones of its task."""

    @contextlib.contextmanager
    def rewound(self) -> Iterator[None]:
        data = self._binding.data
        now = data.state_dict()
        data.load_state_dict(self._positions)
        try:
            with copy.copy(self._random).active(), autograd_on():
                yield
        finally:
            data.load_state_dict(now)

    def loss(self, hyper: Tensors) -> float:
        """The outer loss after training at `hyper`. Infinite if that diverges."""
        with self.rewound(), contextlib.suppress(NonFiniteError):
            state = self._start.copy()
            state.hyper = [tensor.detach().requires_grad_() for tensor in hyper]
            problem = replace(self._binding.inner_problem(state), curvature_objective=None)
            state.params = solve_inner(problem).params
            outer = OuterLoss(self._binding, state)
            return (outer.on_whole_data() if self.whole_outer else outer.on_next_batch()).loss
        return math.inf


def downhill(gradient: Tensor) -> Tensor:
    """Between the gradient, which moves few entries, and its sign, which moves them on noise."""
    if not (largest := gradient.abs().max().item()):
        return gradient
    shares = gradient / largest
    return -(1 + _SOFTNESS) * shares / (shares.abs() + _SOFTNESS)


def search(
    change: Callable[[float], float], slope: float, length: float, max_runs: int
) -> tuple[float, float]:
    """The length with the lowest `change` in the loss, or 0, and the one to try first next time.

    A length that helps is doubled for as long as the loss falls briskly. One that does not is
    halved until it does.
    """
    best, lowest, first = 0.0, 0.0, length
    for _ in range(max_runs):
        found = change(length)
        if found < lowest:
            rate = (found - lowest) / (length - best)
            best, lowest = length, found
            if length < first or rate > _WORTH_DOUBLING * slope:
                break
            slope, length = rate, 2 * length
        elif best:
            break
        else:
            length /= 2
    # A search that has shrunk to nothing starts over, so that it can follow later gradients.
    following = _SHRINKAGE * min(best or length, first)
    return best, following if following > _SHORTEST else 1.0
