"""The exact hypergradient of a small problem, from plain PyTorch and none of the solvers."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector as joined


class Reference:
    """Solves the inner problem on its one batch, and then the linear system by Cholesky."""

    def __init__(self, problem: Any) -> None:
        self._problem = problem
        self.policy, self._reward = deepcopy(problem.params), deepcopy(problem.hyper)
        self._params, self._hyper = (
            [value for value in module.parameters() if value.requires_grad]
            for module in (self.policy, self._reward)
        )
        self._descend()
        hessian = self._hessian()
        self.eigenvalues = torch.linalg.eigvalsh(hessian)
        self._factor = torch.linalg.cholesky(hessian)
        self._polish()
        solved = self._solve(_gradient(self._outer(), self._params))
        self.gradient = -_gradient(self._slope() @ solved, self._hyper)

    def error_by_differences(self, step: float = 1e-4) -> float:
        """Solve again on both sides of hyper, along the gradient, and compare the two slopes."""
        along, losses = step * self.gradient / self.gradient.norm(), []
        for shift in (along, -2 * along, along):
            _move(self._hyper, shift)
            self._polish()
            losses.append(self._outer().item())
        return abs((losses[0] - losses[1]) / (2 * step) / self.gradient.norm().item() - 1)

    def _inner(self) -> Tensor:
        return self._problem.inner(self.policy, self._reward, self._problem.inner_data[0])

    def _outer(self) -> Tensor:
        """Evaluate the outer loss at the original hyper, which leaves out its direct part."""
        return self._problem.outer(self.policy, self._problem.hyper, self._problem.outer_data[0])

    def _slope(self) -> Tensor:
        return _gradient(self._inner(), self._params, create_graph=True)

    def _hessian(self) -> Tensor:
        return torch.stack([_gradient(entry, self._params) for entry in self._slope()])

    def _solve(self, vector: Tensor) -> Tensor:
        return torch.cholesky_solve(vector[:, None], self._factor)[:, 0]

    def _descend(self) -> None:
        optimizer = torch.optim.LBFGS(
            self._params,
            max_iter=1000,
            tolerance_grad=1e-9,
            tolerance_change=1e-18,
            history_size=20,
            line_search_fn="strong_wolfe",
        )

        def evaluate() -> Tensor:
            optimizer.zero_grad()
            (loss := self._inner()).backward(inputs=self._params)
            return loss

        optimizer.step(evaluate)

    def _polish(self) -> None:
        """Take Newton steps with a fixed Hessian, which converge further than a line search."""
        for _ in range(30):
            if (slope := self._slope().detach()).norm() < 1e-12:
                return
            _move(self._params, -self._solve(slope))
        raise ArithmeticError(f"The inner gradient stays at {slope.norm():.2g}.")


def _gradient(value: Tensor, leaves: list[Any], create_graph: bool = False) -> Tensor:
    parts = torch.autograd.grad(
        value, leaves, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )
    return torch.cat([part.flatten() for part in parts])


@torch.no_grad()
def _move(leaves: list[Any], shift: Tensor) -> None:
    torch.nn.utils.vector_to_parameters(joined(leaves) + shift, leaves)
