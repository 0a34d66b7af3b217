"""What implicit solvers share: the choice of data, of curvature and of damping."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

from pydantic import NonNegativeFloat, ValidationError, WrapValidator
from torch import Tensor

from solvers.base import Pullback, Solver
from solvers.curvature.gauss_newton import gauss_newton
from solvers.curvature.hessian import Linearize, LoopBody, hessian
from solvers.curvature.products import Curvature
from solvers.derivatives.objective import Objective
from solvers.derivatives.streamed import Streamed
from solvers.errors import ProblemError
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.report import Status
from solvers.vectors import Tensors


def _with_one_message(value: Any, validate: Any) -> Any:
    try:
        return validate(value)
    except ValidationError:
        hint = " Write decimals with a point, not a comma." if "," in str(value) else ""
        raise ValueError(
            f'must be finite and greater than or equal to 0, or "auto", not {value!r}.{hint}'
        ) from None


class Pointwise(Solver):
    """A solver that uses the inner problem only at its solution, and not the steps to it."""

    whole_data: bool = False
    """Average every derivative over a whole pass of the list or loader, in one batch's memory."""

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        if self.whole_data and problem.data is not None:
            if (whole := problem.data.whole) is None:
                raise ProblemError(
                    "whole_data needs data that can be gone through again: a list or a DataLoader, "
                    'not a generator or a function. For those, use solver="amigo".'
                )
            problem = replace(problem, curvature_objective=lambda params: whole())
        solution = super().solve_inner(problem)
        return replace(solution, whole_outer=True) if self.whole_data else solution


class SecondOrder(Solver):
    """A solver that takes products with the curvature."""

    loop_bodies: ClassVar[tuple[LoopBody, ...]] = ()
    """The parts of the solver's loop that are compiled together with the product."""

    curvature: Literal["hessian", "gauss_newton"] = "hessian"
    """The matrix to invert. `gauss_newton` approximates the Hessian by leaving out the model's own
    second derivative, and is never indefinite if the loss is convex in the model's outputs."""
    damping: Annotated[NonNegativeFloat | Literal["auto"], WrapValidator(_with_one_message)] = 0.0
    """A number added to the curvature's diagonal, which steadies the solve and biases the gradient.
    `auto` chooses it from the extreme eigenvalues, which takes 20 more products."""

    def is_symmetric(self, problem: InnerProblem) -> bool:
        return problem.has_symmetric_curvature

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        if self.curvature == "gauss_newton" and not self.is_symmetric(problem):
            raise ProblemError(
                f'curvature="gauss_newton" needs an inner loss, not inner_kind={problem.kind!r}. '
                "Give the problem a curvature_loss, or leave curvature out."
            )
        return super().solve_inner(problem)

    def curvature_on(self, objective: Objective, params: Tensor, hyper: Tensors) -> Curvature:
        """Linearise the objective. Under `damping="auto"` the caller sets the damping later."""
        linearize: Linearize = partial(hessian, loop_bodies=self.loop_bodies)
        if self.curvature == "gauss_newton":
            linearize = gauss_newton
            if objective.compiler:
                objective.compiler.fall_back("Gauss-Newton products are not compiled")
        damping = 0.0 if self.damping == "auto" else self.damping
        return Curvature(objective, params, hyper, damping, linearize)

    def with_curvature_noted(self, pullback: Pullback, problem: InnerProblem) -> Pullback:
        if self.damping == "auto":
            note = f"The damping, {pullback.damping:.3g}, was chosen from the spectrum."
            pullback = replace(pullback, message=f"{pullback.message} {note}")
        if self.curvature != "gauss_newton" and not problem.has_curvature_loss:
            return pullback
        if self.curvature == "gauss_newton" and pullback.status is Status.NEGATIVE_CURVATURE:
            message = (
                "The Gauss-Newton matrix is singular or indefinite. Add damping, and check that "
                "the loss is convex in the outputs at which it is split: see bilevel.mark_outputs."
            )
            pullback = replace(pullback, message=message)
        return as_approximation(pullback, self.curvature, problem.has_curvature_loss)


def as_approximation(pullback: Pullback, curvature: str, of_curvature_loss: bool) -> Pullback:
    matrix = "the Gauss-Newton matrix" if curvature == "gauss_newton" else "the Hessian"
    matrix += " of curvature_loss" if of_curvature_loss else ""
    return replace(
        pullback,
        curvature="curvature_loss" if of_curvature_loss else curvature,
        status=Status.APPROXIMATE if pullback.status is Status.CONVERGED else pullback.status,
        message=f"{pullback.message} The curvature is {matrix}, an approximation.",
    )


def with_data_noted(pullback: Pullback, solution: InnerSolution) -> Pullback:
    """Add to the message that the curvature came from only one of several batches, if it did."""
    if solution.problem.data is None or isinstance(solution.objective, Streamed):
        return pullback
    remedy = "Set whole_data=True, or in a trainer use" if solution.problem.data.whole else "Use"
    note = f'One batch stood in for many, which biases the gradient. {remedy} solver="amigo".'
    return replace(pullback, message=f"{pullback.message} {note}")
