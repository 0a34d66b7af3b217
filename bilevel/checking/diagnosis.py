"""Check a hypergradient against finite differences, and say what to change."""

import math
import textwrap
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bilevel.checking.repeatable import RepeatableProblem
from bilevel.checking.roughness import USEFUL_STEP, describe_kinks, describe_roughness, forecast
from bilevel.data.randomness import GLOBAL
from bilevel.outer_step import Derivative, OuterStep, autograd_on, follows_the_steps
from bilevel.problem import Problem, require_problem
from solvers.curvature.gauss_newton import gauss_newton
from solvers.curvature.hessian import hessian
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import ritz_values
from solvers.derivatives.streamed import Streamed
from solvers.errors import ConfigError, NoEffectError, SecondDerivativeError
from solvers.inner.decay import with_decay
from solvers.registry import SolverSpec, resolve_solver
from solvers.report import Report, Status
from solvers.vectors import Layout, dot, norm, random_like

_EIGENVALUE_PRODUCTS = 60
_SHORT_RUN = 20


@dataclass(frozen=True)
class Diagnosis:
    """What `check` found. Print it for an account in plain words."""

    findings: dict[str, str]
    """What is wrong and what to change, by cause: inner_not_converged, indefinite,
    ill_conditioned, budget, diverged, no_effect, rough, mismatch, inconclusive or model."""
    error: float | None = None
    """The hypergradient's relative error against finite differences, along the worst direction."""
    eigenvalues: tuple[float, float] | None = None
    """Estimates of the smallest and the largest eigenvalue of the inner loss's curvature. `None` if
    that loss has no second derivative."""
    report: Report | None = None
    """The solver's report. If no gradient reaches hyper, every field but `findings` is `None`."""
    roughness: float | None = None
    """The relative error of the gradient's forecast for a change of hyper of about 10%. Above 0.5,
    the gradient is of no use. `None` unless the solver differentiates every step of an
    `inner_optimizer` that was given."""

    @property
    def ok(self) -> bool:
        """Whether the check found nothing wrong."""
        return not self.findings

    def __str__(self) -> str:
        lines = ["The hypergradient can be trusted." if self.ok else "There is something to fix:"]
        lines += [
            textwrap.fill(finding, 100, initial_indent="- ", subsequent_indent="  ")
            for finding in self.findings.values()
        ]
        if self.report is not None:
            lines.append(f"Solver: {self.report.solver}, {self.report.status}")
            lines.append(f"Relative error against finite differences: {self.error:.1e}")
        if self.roughness is not None:
            lines.append(f"Relative error over a step of {USEFUL_STEP:.0%}: {self.roughness:.1e}")
        if self.eigenvalues is not None:
            lines.append("Curvature: eigenvalues from {:.3g} to {:.3g}".format(*self.eigenvalues))
        return "\n".join(lines)


def check(problem: Problem, solver: SolverSpec = "auto", *, directions: int = 3) -> Diagnosis:
    """Compare the hypergradient with finite differences, and examine the curvature.

    The first of the `directions` is the gradient's own, and the others are random. Each costs four
    inner solves, on the same batches and with the same random draws. Two more solves show whether
    the outer loss after training is too rough in hyper for a gradient to be of use. If it is, up to
    three changes of the optimiser's settings are tried, each for one gradient and two solves.
    """
    solver = resolve_solver(solver)
    if not isinstance(directions, int) or directions < 1:
        raise ConfigError(f"directions must be a whole number from 1 up, not {directions!r}.")
    with autograd_on(), GLOBAL.untouched():
        repeatable = RepeatableProblem(require_problem(problem))
        try:
            step, found = repeatable.differentiate(solver)
        except NoEffectError as cause:
            return Diagnosis({"no_effect": f"hyper has no effect. {cause}"})
        error, uncertainty = _compare(repeatable, step, found, directions)
        precision = Layout([*step.binding.params.tensors, *step.binding.hyper.tensors]).precision
        allowed = 1e-4 if precision == torch.float64 else 2e-2
        wrong = error > max(allowed, 3 * uncertainty)
        spectrum, seen = _spectrum(step, found), forecast(repeatable, step, found)
        rough = seen and seen.is_rough and describe_roughness(repeatable, step, found, seen, wrong)
        kinks = describe_kinks(step) if seen and wrong else ""

    findings = {"rough": rough} if rough else {}
    findings |= _solve_findings(step, found, wrong) | _effect_findings(step, found)
    eigenvalues = None
    if spectrum is not None:
        eigenvalues = spectrum[0].item(), spectrum[-1].item()
        findings |= _curvature_findings(step, found.report, spectrum, precision, wrong)
    if wrong:
        findings["mismatch"] = _describe_mismatch(step, found, error, bool(findings), kinks)
    elif error > allowed and not rough:
        findings["inconclusive"] = (
            f"Finite differences are too noisy to judge: they vary by {uncertainty:.1e} with the "
            "step. Check in float64, with smooth activations or with fewer inner steps."
        )
    if faults := step.binding.guards.found:
        findings["model"] = " ".join(faults.values())
    return Diagnosis(findings, error, eigenvalues, found.report, seen.error if seen else None)


def _compare(
    repeatable: RepeatableProblem, step: OuterStep, found: Derivative, directions: int
) -> tuple[float, float]:
    """Return the worst relative error along some directions, and the differences' uncertainty."""
    layout, hyper, plan = repeatable.layout, repeatable.free, step.solution.problem.plan
    units: Tensor | float = min(norm(hyper), 10 * hyper.abs().max().item()) or 1.0
    if step.binding.ranges or (plan and plan.is_learned):  # a rate and a momentum share no scale
        units = repeatable.units
    gradient = repeatable.free_gradient(found.total) * units
    eps = max(torch.finfo(dtype).eps for dtype in (layout.precision, step.binding.layout.precision))
    distance = eps ** (1 / 4)

    vectors = [gradient] if norm(gradient) else []
    vectors += random_like(gradient, min(directions, len(gradient)) - len(vectors)).unbind()
    claimed, measured, spread = [], [], []
    for vector in vectors:
        direction, whole = vector / norm(vector), step.outer.was_whole
        near, far = (repeatable.slope(direction * units, k * distance, whole) for k in (1, 2))
        claimed.append(dot(gradient, direction))
        measured.append((4 * near - far) / 3)  # Richardson extrapolation
        spread.append(abs(near - far))
    rounding = eps * abs(found.loss) / distance
    scale = max(*map(abs, measured), *map(abs, claimed), 1e3 * rounding) or 1.0
    error = max(abs(a - b) for a, b in zip(claimed, measured, strict=True))
    return error / scale, (max(spread) + rounding) / scale


def _spectrum(step: OuterStep, found: Derivative) -> Tensor | None:
    """Estimate the eigenvalues of the curvature that the solver used, without its damping."""
    objective, report, data = step.solution.objective, found.report, step.solution.problem.data
    if found.pullback.is_estimate and data and data.whole:
        objective = with_decay(data.whole(), step.solution.problem)
    if report.curvature != "curvature_loss":
        objective = replace(objective, curvature_loss=None)
    linearize = gauss_newton if report.curvature == "gauss_newton" else hessian
    try:
        curvature = Curvature(objective, step.solution.params, step.state.hyper, 0.0, linearize)
        return ritz_values(curvature, _EIGENVALUE_PRODUCTS)
    except SecondDerivativeError:
        return None


def _solve_findings(step: OuterStep, found: Derivative, wrong: bool) -> dict[str, str]:
    """Return the findings about convergence. `wrong` says whether the differences disagreed."""
    report, findings = found.report, {}
    if follows_the_steps(report.solver):  # unrolling is exact even if the steps do not converge
        if report.status is Status.DIVERGED:
            findings["diverged"] = found.pullback.message
        if wrong and report.status is Status.APPROXIMATE:
            findings["budget"] = f"The budget is too small. {found.pullback.message}"
        return findings
    if not report.inner_converged:
        findings["inner_not_converged"] = (
            f"The inner problem has not converged: after {report.inner_steps} steps its gradient "
            f"norm is {report.inner_grad_norm:.2g}, and {report.solver} assumes that it is zero. "
            'Raise inner_steps, change the inner learning rate, or use solver="unrolled".'
        )
        if step.solution.problem.stochastic:
            findings["inner_not_converged"] += " Larger batches make that gradient less noisy."
    if report.status is Status.DIVERGED:
        findings["diverged"] = found.pullback.message
    if report.status is Status.MAX_ITER and (wrong or report.residual > 1e-2):
        findings["budget"] = f"The solver's budget is too small. {found.pullback.message}"
    return findings


def _effect_findings(step: OuterStep, found: Derivative) -> dict[str, str]:
    idle = []
    for label, grad in zip(step.binding.hyper.labels, found.total, strict=True):
        if grad is None or not grad.any():
            idle.append(label)
        elif len(zeros := grad.eq(0).nonzero()):
            idle.append(f"{len(zeros)} entries of {label} (first: {zeros[0].tolist()})")
    if not idle:
        return {}
    remedy = (
        "If that is not intended, check that a loss uses it and does not detach or saturate it."
    )
    finding = f"There is no effect from {', '.join(idle[:5])}: the gradient is exactly zero."
    return {"no_effect": f"{finding} {found.warnings.get('missing', remedy)}"}


def _curvature_findings(
    step: OuterStep, report: Report, spectrum: Tensor, precision: torch.dtype, wrong: bool
) -> dict[str, str]:
    largest = spectrum.abs().max().item()
    if follows_the_steps(report.solver) and report.status is not Status.NEGATIVE_CURVATURE:
        return {}
    rounding = 10 * torch.finfo(precision).eps * largest
    if step.solution.problem.kind == "loss" and spectrum[0] < -10 * rounding:
        return {
            "indefinite": f"The curvature is indefinite (smallest eigenvalue {spectrum[0]:.2g}): "
            f"params are at a saddle, not a minimum. Set damping above {-spectrum[0]:.2g}, "
            'regularise the inner loss, run more inner steps, or use solver="unrolled".'
        }
    # Exactly flat directions, as softmax has, do no harm as long as the gradient is right.
    sizes = spectrum.abs() if wrong or not report.converged else spectrum[spectrum.abs() > rounding]
    smallest = sizes.abs().min().item() if len(sizes) else largest
    condition = largest / smallest if smallest else math.inf
    if condition > (1e5 if precision == torch.float64 else 1e4):
        return {
            "ill_conditioned": f"The curvature is ill-conditioned (condition number "
            f"{condition:.1e} or more), so solves are slow and sensitive. Rescale the features, "
            "regularise the inner loss, add damping, or give cg a preconditioner_rank."
        }
    return {}


def _describe_mismatch(
    step: OuterStep, found: Derivative, error: float, explained: bool, kinks: str
) -> str:
    """Name the likeliest cause of an error. `explained` says whether there are other findings."""
    unrolled = follows_the_steps(found.report.solver)
    on_batches = step.solution.problem.stochastic and not unrolled
    is_long_run = unrolled and found.report.inner_steps > _SHORT_RUN
    is_damped = found.pullback.damping > 0 and not found.pullback.is_estimate
    if explained:
        cause = "The findings above are the likely cause."
    elif found.report.status is Status.APPROXIMATE or is_damped:
        cause = f"{found.pullback.message} Any damping biases the gradient too."
    elif kinks:
        cause = kinks
    elif on_batches and isinstance(step.solution.objective, Streamed):
        cause = "The differences are of steps on batches, which end only near the solution."
    elif on_batches:
        cause = "One batch's curvature is not the data's. Set whole_data=True on the solver."
    elif is_long_run and step.binding.layout.precision != torch.float64:
        cause = (
            "In this precision the differences span some percent of hyper, over which a long run "
            "may already be a little rough. Check in float64. If it stays, look for a detach()."
        )
    else:
        cause = (
            "Look in the losses for a detach(), an item() or a step outside torch, and for a "
            "solution that is not unique."
        )
    return f"The gradient differs from finite differences by {error:.1e}, relatively. {cause}"
