"""Pull a gradient back through a run: through one graph of it all, or a step at a time."""

from dataclasses import dataclass

from torch import Tensor

from solvers.derivatives.autodiff import vjp
from solvers.inner.descent import Iterate
from solvers.unrolling.replay import Replay
from solvers.vectors import Gradients, Tensors, add


@dataclass
class Adjoint:
    """The outer loss's gradient by hyper and by the optimiser's state, as it moves backwards."""

    hyper: Tensors
    by_state: dict[str, Tensor | None]
    by_hyper: Gradients

    def pull_through(self, before: Iterate, after: Iterate) -> None:
        """Backpropagate from `after` to `before`, which holds the leaves of its graph."""
        inputs, outputs = before.vectors(), after.vectors()
        cotangents = [self.by_state.get(name) for name in outputs]
        pulled = vjp(list(outputs.values()), [*inputs.values(), *self.hyper], cotangents)
        self.by_state = dict(zip(inputs, pulled, strict=False))
        self.by_hyper = add(self.by_hyper, pulled[len(inputs) :])

    def pull_through_replay(self, replay: Replay, order: int) -> bool:
        """Backpropagate one replayed step at a time. Return whether the replay matched the run."""
        descent, faithful = replay.descent, True
        with replay.recording.replaying():
            for done, (at, objective) in enumerate(replay.backwards(), 1):
                before = at.as_leaves()
                after = descent.step(before, objective, order)
                faithful &= replay.repeated(before, after)
                self.pull_through(before, after)
                del after  # otherwise two graphs would be alive at once
                descent.problem.progress("backward pass", done, len(replay.steps))
        return faithful
