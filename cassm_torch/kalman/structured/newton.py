"""The Newton smoother for Poisson counts (Pnevmatikakis et al. 2012, appendix A)."""

import warnings

import torch
from jaxtyping import Float
from torch import Tensor

from cassm_torch.errors import InputError
from cassm_torch.kalman.model import LinearGaussianModel
from cassm_torch.kalman.structured.descent import check_stopping, descend
from cassm_torch.kalman.structured.thomas import IteratedEstimate, observed, shaped_like
from cassm_torch.kalman.structured.tridiagonal import Factorisation, PathPrior
from cassm_torch.kalman.structured.tridiagonal_variance import marginal_variances


@torch.no_grad()
def poisson_smoother(
    model: LinearGaussianModel,
    y: Float[Tensor, "*trial time observation"],
    energy: float = 0.99,
    tolerance: float | None = None,
    *,
    max_iterations: int = 100,
) -> IteratedEstimate:
    """The most probable path given counts of rate `exp(observation x + observation_offset)`.

    `.mean` is that mode, whatever the `energy`, and `.variance` is Laplace's approximation, exactly
    so with `energy=1`. `.residual` is the root mean square of the Newton step still to go, in
    posterior standard deviations. The default `tolerance` for it is the square root of the dtype's
    precision, and a RuntimeWarning says if it isn't reached. `observation_noise` isn't used, and
    the results carry no gradient.
    """
    check_stopping(tolerance, max_iterations)
    trials = model.checked_data(y)
    if (trials < 0).any():
        raise InputError("y holds a negative value. Give counts, with NaN where none was taken.")
    tolerance = tolerance or torch.finfo(trials.dtype).eps ** 0.5
    prior = PathPrior(model, trials.shape[1])
    results = [
        _newton(prior, observed(model, trial), energy, tolerance, max_iterations)
        for trial in trials
    ]
    for result in results:
        if not result.residual <= tolerance:
            warnings.warn(
                f"poisson_smoother stopped at a residual of {result.residual:.2g} after "
                f"{result.iterations} iterations, above the tolerance of {tolerance:.2g}. Raise "
                "max_iterations or tolerance, or use float64.",
                RuntimeWarning,
                stacklevel=3,
            )
    return shaped_like(y, results)


def _newton(
    prior: PathPrior,
    steps: list[tuple[Tensor, Tensor, Tensor]],
    energy: float,
    tolerance: float,
    max_iterations: int,
) -> IteratedEstimate:
    rows, counts, offsets = zip(*steps, strict=True)
    sizes, offset, path = [len(count) for count in counts], torch.cat(offsets), prior.start()

    def project(states: Tensor) -> Tensor:
        return torch.cat([b @ state for b, state in zip(rows, states, strict=True)])

    for iteration in range(max_iterations + 1):
        rate = (project(path) + offset).exp()
        if not rate.square().isfinite().all():
            raise InputError(
                "The rate exp(observation x + observation_offset) overflows. Give an offset and "
                "an initial_mean on the scale of log counts."
            )
        gradient, evidence = prior.gradient(path), []
        for step, expected in enumerate(rate.split(sizes)):
            gradient[step] += (counts[step] - expected) @ rows[step]
            evidence.append(rows[step].mT * expected.sqrt())
        system = Factorisation(prior, evidence, energy)
        # Any iterate of conjugate gradients points uphill, so a rough solve is safe.
        direction, _ = descend(system, gradient, 1e-3, 50, conjugate=True)
        slope = (gradient * direction).sum()
        residual = (slope.abs() / path.numel()).sqrt()
        if residual <= tolerance or iteration == max_iterations:
            break
        curvature = (direction * prior.precision_times(direction)).sum()
        path = path + _step_length(slope, curvature, rate, project(direction)) * direction
    count = torch.tensor(iteration, device=path.device)
    return IteratedEstimate(
        path + direction * (residual <= tolerance), marginal_variances(system), count, residual
    )


def _step_length(slope: Tensor, curvature: Tensor, rate: Tensor, change: Tensor) -> float:
    """Backtrack on the gain itself: a difference of log posteriors would lose it to rounding."""
    length = 1.0
    for _ in range(60):
        move = length * change
        shortfall = length**2 * curvature / 2 + (rate * (move.expm1() - move)).sum()
        if shortfall <= 0.9 * length * slope:
            return length
        length /= 2
    return 0.0
