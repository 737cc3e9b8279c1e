"""Products, solves and checks that respect a matrix's structure.

Everywhere here a vector stands for a diagonal matrix, and right-hand sides are (..., row, column).
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from linear_operator import to_dense
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
)
from torch import Tensor

from cassm_torch.errors import InputError
from cassm_torch.kalman.model import Matrix
from cassm_torch.operators.banded import BandedOperator
from cassm_torch.operators.circulant import CirculantOperator
from cassm_torch.operators.kronecker import KroneckerOperator
from cassm_torch.operators.propagated import PropagatedOperator

# Up to this size a check or a factorisation may look at every entry of a lazy matrix.
SMALL = 256
MAX_MEMORY = 20_000


def simplified(matrix: Matrix) -> Matrix:
    """The cheapest form of a square matrix. A diagonal one becomes a vector."""
    if isinstance(matrix, DiagLinearOperator):
        return matrix.diagonal()
    if isinstance(matrix, KroneckerProductLinearOperator) and matrix.linear_ops[-1].is_square:
        *first, last = matrix.linear_ops
        rest = (
            KroneckerProductLinearOperator(*first)
            if len(first) > 1
            else first[0]
            if first
            else None
        )
        return simplified(last) if rest is None else KroneckerOperator(rest, last.to_dense())
    if isinstance(matrix, DenseLinearOperator):
        matrix = matrix.tensor
    if isinstance(matrix, Tensor) and matrix.ndim == 2 and not matrix.requires_grad:
        return (
            matrix.diagonal()
            if matrix.count_nonzero() == matrix.diagonal().count_nonzero()
            else matrix
        )
    return matrix


def as_operator(matrix: Matrix) -> Matrix:
    """A form that has two axes."""
    return DiagLinearOperator(matrix) if matrix.ndim == 1 else matrix


def diagonal(matrix: Matrix) -> Tensor:
    return matrix if matrix.ndim == 1 else matrix.diagonal()


def transposed(matrix: Matrix) -> Matrix:
    return matrix if matrix.ndim == 1 else matrix.mT


def times(matrix: Matrix, rhs: Tensor) -> Tensor:
    if matrix.ndim == 1:
        return matrix[:, None] * rhs
    return (
        matrix @ rhs
        if rhs.numel()
        else rhs.new_zeros(*rhs.shape[:-2], matrix.shape[0], rhs.shape[-1])
    )


def probes(matrix: Matrix) -> Tensor:
    """A few random columns: always the same, and the global random state is left alone."""
    generator = torch.Generator().manual_seed(0)
    columns = torch.randn(matrix.shape[-1], 2, generator=generator, dtype=matrix.dtype)
    return columns.to(matrix.device)


def spectrum(matrix: Matrix) -> Tensor | None:
    """The Fourier eigenvalues of a circulant matrix or a multiple of the identity, else None."""
    if isinstance(matrix, CirculantOperator):
        return torch.fft.rfft(matrix.column)
    if matrix.ndim == 1 and (matrix == matrix[0]).all():
        return matrix[: len(matrix) // 2 + 1] + 0j
    return None


def as_banded(matrix: Matrix) -> BandedOperator | None:
    if matrix.ndim == 1:
        return BandedOperator(matrix[None])
    return matrix if isinstance(matrix, BandedOperator) else None


@torch.no_grad()
def check_covariance(matrix: Matrix, name: str, *, definite: bool = True) -> None:
    """Refuse a matrix that isn't symmetric and positive definite (or semidefinite).

    A large operator without known eigenvalues is judged by its diagonal and by Lanczos steps,
    which never refuse a valid matrix but can miss a slightly negative eigenvalue.
    """
    matrix = simplified(matrix)
    eps = torch.finfo(matrix.dtype).eps
    columns = probes(matrix)
    product = times(matrix, columns)
    if not product.isfinite().all():
        raise InputError(f"{name} holds NaN or an infinite value. Give finite numbers.")
    if (product - times(transposed(matrix), columns)).norm() > eps**0.5 * product.norm():
        raise InputError(f"{name} isn't symmetric. Give a covariance matrix.")
    values = _eigenvalues(matrix)
    lowest = float(values.min())
    if lowest <= 0 if definite else lowest < -100 * eps * float(values.abs().max()):
        kind = "definite" if definite else "semidefinite"
        raise InputError(
            f"{name} isn't positive {kind}: it has an eigenvalue of {lowest:.3g} or less. "
            "Check its signs, or add a small amount to its diagonal."
        )


def _eigenvalues(matrix: Matrix) -> Tensor:
    """All of them where that is cheap, and otherwise values that lie within their range."""
    if matrix.ndim == 1:
        return matrix
    if isinstance(matrix, CirculantOperator):
        return torch.fft.rfft(matrix.column).real
    if isinstance(matrix, KroneckerOperator):
        left, right = (_eigenvalues(simplified(m)) for m in (matrix.spatial, matrix.temporal))
        return torch.outer(left, right).flatten()
    if isinstance(matrix, Tensor) or matrix.shape[0] <= SMALL:
        return torch.linalg.eigvalsh(to_dense(matrix))
    basis = torch.linalg.qr(probes(matrix)).Q
    for _ in range(12):
        basis = torch.linalg.qr(torch.cat([basis, matrix @ basis[:, -2:]], 1)).Q
    values = torch.linalg.eigvalsh(basis.mT @ (matrix @ basis))
    return (
        values if isinstance(matrix, PropagatedOperator) else torch.cat([values, matrix.diagonal()])
    )


def solver(covariance: Matrix, name: str) -> Callable[[Tensor], Tensor]:
    """`rhs ↦ covariance⁻¹ rhs`, to rounding error, once the covariance has passed its check."""
    check_covariance(covariance, name)
    return _solver(simplified(covariance), name)


def _solver(matrix: Matrix, name: str) -> Callable[[Tensor], Tensor]:
    if matrix.ndim == 1:
        return partial(times, matrix.reciprocal())
    if isinstance(matrix, CirculantOperator):
        column = torch.fft.irfft(1 / torch.fft.rfft(matrix.column), matrix.shape[0])
        return partial(times, CirculantOperator(column))
    if isinstance(matrix, KroneckerOperator):
        left = (
            torch.linalg.inv(to_dense(matrix.spatial))
            if matrix.spatial.shape[0] <= 8 * SMALL
            else None
        )
        if left is not None:
            return partial(times, KroneckerOperator(left, torch.linalg.inv(matrix.temporal)))
    if isinstance(matrix, Tensor) or matrix.shape[0] <= SMALL:
        factor, failed = torch.linalg.cholesky_ex(to_dense(matrix))
        if failed:
            raise InputError(f"{name} isn't positive definite. Add a small amount to its diagonal.")
        return lambda rhs: torch.cholesky_solve(rhs, factor)
    return partial(_conjugate_gradients, matrix, name)


def _conjugate_gradients(matrix: LinearOperator, name: str, rhs: Tensor) -> Tensor:
    # linear_operator's own solve stops at a loose global tolerance, without an error.
    info = torch.finfo(rhs.dtype)
    solution, residual, direction = torch.zeros_like(rhs), rhs, rhs
    size = rhs.square().sum(-2, keepdim=True)
    goal = (10 * info.eps) ** 2 * size
    for _ in range(10 * matrix.shape[0]):
        active = size > goal
        if not active.any():
            return solution
        product = matrix @ direction
        curvature = (direction * product).sum(-2, keepdim=True)
        if (active & (curvature <= 0)).any():
            break
        step = active * size / curvature.where(active, 1)
        solution, residual = solution + step * direction, residual - step * product
        before, size = size, residual.square().sum(-2, keepdim=True)
        direction = residual + active * size / before.where(active, 1) * direction
    raise InputError(f"{name} isn't positive definite. Add a small amount to its diagonal.")


@torch.no_grad()
def spectral_radius(matrix: Matrix) -> float:
    """The largest size of an eigenvalue: for a large general operator, by power iteration."""
    matrix = simplified(matrix)
    if matrix.ndim == 1:
        return float(matrix.abs().max())
    if isinstance(matrix, CirculantOperator):
        return float(torch.fft.rfft(matrix.column).abs().max())
    if isinstance(matrix, KroneckerOperator):
        return spectral_radius(matrix.spatial) * spectral_radius(matrix.temporal)
    if isinstance(matrix, Tensor) or matrix.shape[0] <= SMALL:
        dense = to_dense(matrix)
        return (
            float(torch.linalg.eigvals(dense).abs().max()) if dense.isfinite().all() else math.nan
        )
    column, growth = probes(matrix)[:, :1], []
    for _ in range(300):
        column = matrix @ column
        growth.append(column.norm())
        column = column / growth[-1].clamp(min=torch.finfo(column.dtype).tiny)
    return float(torch.stack(growth[200:]).log().mean().exp())


def check_stable(transition: Matrix, needed_by: str = "This method") -> None:
    radius = spectral_radius(transition)
    if not radius < 1:
        raise InputError(
            f"transition isn't stable: its spectral radius is {radius:.6g}. {needed_by} needs one "
            "below 1. Scale the transition down, or use an exact solver such as rts_smoother."
        )


def propagate(transition: Matrix, covariance: Matrix, noise: Matrix) -> Matrix | None:
    """`transition covariance transitionᵀ + noise`, or None if that has no compact form."""
    parts = transition, covariance, noise
    if all(part.ndim == 1 for part in parts):
        return transition.square() * covariance + noise
    if any(isinstance(part, Tensor) and part.ndim == 2 for part in parts):
        # The caller already holds a dense matrix of this size.
        half = times(transition, to_dense(as_operator(covariance)))
        return times(transition, half.mT) + to_dense(as_operator(noise))
    a, c, v = map(spectrum, parts)
    if a is not None and c is not None and v is not None:
        return CirculantOperator(torch.fft.irfft(a.abs().square() * c + v, noise.shape[0]))
    step, start, added = map(as_banded, parts)
    if step is not None and start is not None and added is not None:
        return step.compose(step.compose(start).mT).plus(added)
    return None


def stationary_covariance(transition: Matrix, process_noise: Matrix) -> Matrix:
    """The covariance at which the state settles: the C with `C = A C Aᵀ + V`.

    It is diagonal (a vector), circulant or banded where both arguments are, dense if one of them
    is, and otherwise a lazy sum.
    """
    size = transition.shape[0]
    if any(m.shape not in ((size,), (size, size)) for m in (transition, process_noise)):
        raise InputError(
            f"transition has shape {tuple(transition.shape)} and process_noise has "
            f"{tuple(process_noise.shape)}. Give square matrices of one size."
        )
    step, noise = simplified(transition), simplified(process_noise)
    check_stable(step, "A stationary covariance")
    check_covariance(noise, "process_noise", definite=False)
    if step.ndim == noise.ndim == 1:
        return noise / (1 - step.square())
    a, v = spectrum(step), spectrum(noise)
    if a is not None and v is not None:
        return CirculantOperator(torch.fft.irfft(v / (1 - a.abs().square()), size))
    if any(isinstance(m, Tensor) and m.ndim == 2 for m in (step, noise)):
        power, total = to_dense(as_operator(step)), to_dense(as_operator(noise))
        for _ in range(64):  # Each round doubles the number of terms in the sum.
            total, power = total + power @ total @ power.mT, power @ power
            if power.norm() < torch.finfo(power.dtype).eps:
                break
        return (total + total.mT) / 2
    steps = memory(step, MAX_MEMORY)
    if steps == MAX_MEMORY:
        raise InputError(
            f"transition is barely stable, if at all: it remembers {steps} steps or more. "
            "Scale it down, or give it as a dense tensor."
        )
    if as_banded(step) is None or as_banded(noise) is None:
        noise = as_operator(noise)
        return PropagatedOperator(as_operator(step), noise, noise, steps)
    total = noise
    for _ in range(steps):
        total = propagate(step, total, noise)
    return total


@torch.no_grad()
def memory(transition: Matrix, limit: int) -> int:
    """The steps, up to `limit`, after which a covariance has decayed below rounding error."""
    columns = probes(transition)
    floor = torch.finfo(columns.dtype).eps ** 0.5 / 10
    for steps in range(limit):
        if columns.abs().max() < floor:
            return steps
        columns = times(transition, columns)
    return limit
