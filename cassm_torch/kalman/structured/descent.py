"""Iterate a block-Thomas solve to a tolerance (Pnevmatikakis et al. 2012, section 4.2)."""

import math

import torch

from cassm_torch.errors import InputError
from cassm_torch.kalman.structured.tridiagonal import Factorisation, Path


def check_stopping(tolerance: float | None, max_iterations: int) -> None:
    if tolerance is not None and not 0 < tolerance < math.inf:
        raise InputError(f"tolerance is {tolerance}. Give a positive number, or None.")
    if max_iterations < 1:
        raise InputError(f"max_iterations is {max_iterations}. Give 1 or more.")


def descend(
    system: Factorisation, rhs: Path, tolerance: float, max_iterations: int, *, conjugate: bool
) -> tuple[Path, int]:
    """Preconditioned conjugate gradients or steepest descent: the solution and the steps taken."""
    solution, direction = torch.zeros_like(rhs), torch.zeros_like(rhs)
    residual, before = rhs, rhs.new_ones(())
    # Below rounding error the updated residual keeps falling, but the true one doesn't.
    goal = max(tolerance / 2, torch.finfo(rhs.dtype).eps) * rhs.norm()
    for iteration in range(max_iterations):
        if residual.norm() <= goal:
            return solution, iteration
        guess = system.solve(residual)
        size = (residual * guess).sum()
        direction = guess + size / before * direction if conjugate else guess
        product = system.times(direction)
        step = size / (direction * product).sum()
        solution, residual, before = solution + step * direction, residual - step * product, size
    return solution, max_iterations
