"""One hypergradient: inner solve → outer batch → pull the outer gradient back to hyper."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from bilevel.binding.binding import Binding
from bilevel.binding.outer_loss import OuterLoss
from bilevel.guards.guards import refuse_originals
from bilevel.guards.loss_checks import SolverAssumptions
from bilevel.losses.loss import BatchLoss
from bilevel.state import State
from solvers.base import Pullback, Solver, make_report
from solvers.derivatives.autodiff import graph_leaves
from solvers.errors import NoEffectError, ProblemError
from solvers.inner.decay import unseen_settings
from solvers.registry import solver_named
from solvers.report import Report, Status
from solvers.torch_private import is_dynamo_loaded, is_inside_func_transform
from solvers.vectors import Gradients, add, norm, require_finite

_LONG_SOLVE = 10
"""An inner solve of more steps than this gets a dry run first."""

_SINGULAR_POINT = "Look for a root, norm or log at zero"
_UNUSED = (
    "hyper is used by neither loss, or has no effect on the inner gradient. Compute the losses "
    "from their second argument, not from the original tensors or module, and do not detach it. "
    "To tune the optimiser, return hyper's tensors from Recipe(settings=...), without float()."
)


@dataclass
class Derivative:
    """A hypergradient as a list of tensors, with what was learned while computing it."""

    total: Gradients
    direct: Gradients
    """The part of `total` that does not flow through params."""
    pullback: Pullback
    report: Report
    warnings: dict[str, str]
    """Messages by their cause, so that a trainer can warn once for each cause."""
    loss: float = math.nan
    metrics: dict[str, float] = field(default_factory=dict)


class OuterStep:
    """An inner solve, ready to differentiate. The constructor solves, and updates `state`."""

    def __init__(
        self, binding: Binding, solver: Solver, state: State, *, warm_start: bool | None = None
    ) -> None:
        """A trainer passes its `warm_start` setting. `None` means that no step follows."""
        self.binding, self.solver, self.state = binding, solver, state
        binding.compile(solver.compile)
        self.outer = OuterLoss(binding, state)
        started, problem = time.perf_counter(), binding.inner_problem(state, warm_start)
        with binding.guards.explaining():
            self.solution = solver.solve_inner(problem)
        state.params, state.moments = self.solution.params, self.solution.moments
        self._inner_seconds = time.perf_counter() - started

    def differentiate(self, whole_outer: bool = False) -> Derivative:
        """Draw the outer batch, and differentiate its loss by hyper."""
        started = time.perf_counter()
        with self.binding.guards.explaining():
            if whole_outer:
                found = self.outer.on_whole_data()
            else:
                found = self.solver.outer_gradient(self.solution, self.outer, self.state.memory)
        started += self.outer.drawing_seconds
        derivative = self.pull_back(found.cotangent, found.direct, started)
        derivative.loss, derivative.metrics = found.loss, found.metrics
        # Not in `pull_back`: under `solve`, the caller's own backward pass runs hyper's hooks.
        if hooks := self.binding.hyper_hooks:
            derivative.total = hooks.apply(derivative.total)
        return derivative

    def pull_back(self, cotangent: Tensor, direct: Gradients, started: float) -> Derivative:
        require_finite(norm(cotangent), "The outer gradient", f"{_SINGULAR_POINT}.")
        with self.binding.guards.explaining():
            pullback = self.solver.pull_back(self.solution, cotangent, self.state.memory)
        total, warnings = add(direct, pullback.grad), {}
        if pullback.status in (Status.DIVERGED, Status.NEGATIVE_CURVATURE):
            warnings[str(pullback.status)] = pullback.message
        if pullback.warning:
            warnings["solver"] = pullback.warning
        if unseen := self._unseen_settings(pullback):
            warnings["settings"] = unseen
        if missing := self._missing_from(total):
            note = f"No gradient reaches {', '.join(missing[:5])}."
            limitation = unseen or self._solver_limitation(pullback)
            if len(missing) == len(total):
                raise NoEffectError(f"{note} {limitation or _UNUSED}")
            if limitation:
                warnings.pop("settings", None)
                warnings["missing"] = f"{note} {limitation}"
            pullback = replace(pullback, message=f"{pullback.message} {note}")
        if self.outer.was_one_of_many and not pullback.is_estimate:
            note = "The outer gradient is that of one batch."
            pullback = replace(pullback, message=f"{pullback.message} {note}")
        seconds = time.perf_counter() - started
        report = make_report(self.solution, pullback, self._inner_seconds, seconds)
        warnings |= self.binding.guards.review(self._assumptions(report))
        if note := self.binding.guards.unchecked:
            report = replace(report, message=f"{report.message} {note}")
        if (compiler := self.binding.compiler) and compiler.warning:
            warnings["compile"] = compiler.warning
        return Derivative(total, direct, pullback, report, warnings)

    def _assumptions(self, report: Report) -> SolverAssumptions:
        follows, problem = follows_the_steps(report.solver), self.solution.problem
        one_step = follows and problem.steps == 1 and not problem.start.requires_grad
        trained, curved = problem.steps != 0, report.hvps > 0
        return SolverAssumptions(
            report.solver, follows, curved, not one_step, trained, report.inner_converged
        )

    def _missing_from(self, gradients: Gradients) -> list[str]:
        """Name the parts of hyper that have no gradient. Raise if any gradient is not finite."""
        hyper, missing = self.binding.hyper, []
        for name, gradient in zip(hyper.names, gradients, strict=True):
            if gradient is None:
                missing.append(hyper.label(name))
            elif not math.isfinite(length := norm(gradient.flatten())):
                remedy = f"{_SINGULAR_POINT}, or lower the inner learning rate."
                require_finite(length, f"The hypergradient of {hyper.label(name)}", remedy)
        return missing

    def _unseen_settings(self, pullback: Pullback) -> str | None:
        """Return a warning if hyper sets optimiser settings that an implicit solver ignores."""
        if follows_the_steps(name := pullback.solver):
            return None
        if not (unseen := unseen_settings(self.solution.problem, self.solution.steps)):
            return None
        return (
            f"{name} cannot see the recipe's {', '.join(unseen)}: it differentiates the minimum of "
            "the inner loss, in which only an L2 weight_decay has a part, and AdamW's is not one. "
            'Use solver="unrolled".'
        )

    def _solver_limitation(self, pullback: Pullback) -> str | None:
        """Explain a missing gradient, if hyper has an effect that this solver cannot see."""
        name = pullback.solver
        if follows_the_steps(name):
            return pullback.message if pullback.status is Status.APPROXIMATE else None
        if not self.solution.problem.path_depends_on_hyper:
            return None
        return (
            f"The optimum does not depend on the starting point or the learning rate, and {name} "
            'differentiates only the optimum. Use solver="unrolled", or tie params to the start by '
            "a penalty in the inner loss, as implicit MAML does."
        )


def follows_the_steps(solver: str) -> bool:
    """Whether the solver of this name differentiates the inner steps, and not their optimum."""
    return getattr(solver_named(solver), "takes_inner_steps", False)


def dry_run(binding: Binding, state: State) -> None:
    """Try both losses once, so that a mistake in them does not wait for a long inner solve."""
    problem = binding.problem
    if problem.inner_steps is not None and problem.inner_steps <= _LONG_SOLVE:
        return

    def reaches_hyper(batch_loss: BatchLoss) -> bool:
        if binding.has_static_outer_step:  # the batch is still drawn, to keep the same shuffle
            return True
        params = binding.layout.leaves(state.params)
        with batch_loss.loss.monitor.generators.untouched():
            output = batch_loss(params, state.hyper)
        outputs = [output] if isinstance(output, Tensor) else [o for o in output if o is not None]
        reached = set(map(id, graph_leaves(outputs)))
        refuse_originals(batch_loss.loss)
        return not reached.isdisjoint(map(id, state.hyper))

    binding.guards.prepare(state)
    used = reaches_hyper(binding.preview(binding.inner, state))
    used |= problem.inner_start is not None or problem.inner_lr is not None
    used |= getattr(problem.inner_optimizer, "settings", None) is not None
    # Avoid making an outer batch from untrained params: it may be costly, and is of no use.
    if not (used and (binding.data["outer"].depends_on_params or problem.tasks)):
        used |= reaches_hyper(binding.preview(binding.outer, state))
    if not used:
        raise NoEffectError(f"No gradient reaches hyper. {_UNUSED}")


@contextlib.contextmanager
def autograd_on() -> Iterator[None]:
    """Record graphs whatever mode the caller is in, and run compiled code as plain Python."""
    if is_inside_func_transform():
        raise ProblemError(
            "bilevel cannot run inside a torch.func transform. For a batch of tasks use "
            "Problem(tasks=N), and for a solution inside your own graph use bilevel.solve."
        )
    as_it_is = contextlib.nullcontext()
    with (
        torch.inference_mode(False) if torch.is_inference_mode_enabled() else as_it_is,
        torch.enable_grad(),
        torch.compiler.set_stance("force_eager") if is_dynamo_loaded() else as_it_is,
    ):
        yield
