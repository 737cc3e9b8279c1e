"""The forward pass of the low-rank solvers, for trials that share one covariance.

The covariance is `prior − root rootᵀ`. The update works on that form directly, so unlike
Algorithm 1 of Pnevmatikakis et al. (2012) it never divides by the prior, which may be singular.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float
from linear_operator import to_dense
from torch import Tensor

from cassm_torch.errors import InputError
from cassm_torch.kalman.model import LinearGaussianModel, Matrix
from cassm_torch.kalman.structured import structure
from cassm_torch.kalman.structured.prior import agree, prior_covariances
from cassm_torch.kalman.structured.structure import as_operator, simplified, times
from cassm_torch.operators import DowndatedOperator
from cassm_torch.operators.spectral import energy_basis

MAX_NEWTON_STEPS = 200


class Update(NamedTuple):
    """What one step does to the covariance. `factor` is the innovation's Cholesky factor, L."""

    covariance: DowndatedOperator
    variance: Float[Tensor, " state"]
    factor: Float[Tensor, "seen seen"]
    whitened: Float[Tensor, "state seen"]  # Bᵀ L⁻ᵀ
    gain: Float[Tensor, "state seen"]  # P⁻ Bᵀ L⁻ᵀ


class Step(NamedTuple):
    update: Update
    mean: Float[Tensor, "state trial"]
    innovation: Float[Tensor, "seen trial"]  # whitened
    log_likelihood: Float[Tensor, " trial"]
    rank: int


def forward(
    model: LinearGaussianModel,
    y: Float[Tensor, "trial time observation"],
    energy: float,
    *,
    poisson: bool,
) -> Iterator[Step]:
    """Filter trials that have NaN in the same places. Poisson trials go one at a time."""
    transition, noise = simplified(model.transition), simplified(model.process_noise)
    n_steps, size = y.shape[1], model.n_states
    priors = prior_covariances(transition, noise, simplified(model.initial_covariance), n_steps)
    observed = ~y[0].isnan()
    offset = y.new_zeros(()) if model.observation_offset is None else model.observation_offset
    offset, drive = offset.expand(y.shape[1:]), model.drive(n_steps)
    observation_noise = to_dense(as_operator(model.observation_noise)) if not poisson else y[:0]
    invariant = model.observation.ndim == 2 and not poisson
    unstable = energy == 1 and structure.spectral_radius(transition) > 1
    columns = structure.probes(transition)

    mean, root = model.initial_mean[:, None].expand(-1, len(y)), y.new_zeros(size, 0)
    folded: Matrix | None = None
    before: Tensor | None = None
    steady = False
    for step, seen in enumerate(observed):
        if step:
            mean = times(transition, mean) + drive[step - 1, :, None]
        if step and not torch.equal(seen, observed[step - 1]):
            steady, before = False, None
        if folded is None:
            prior, variances = next(priors)
        if not steady:
            rows = to_dense(model.observation_at(step)).to_dense()[seen]
            if folded is not None:
                prior = to_dense(structure.propagate(transition, folded, noise))
                prior = (prior + prior.mT) / 2
                variances = prior.diagonal()
            pushed = times(transition, root)
            cross = times(prior, rows.mT) - pushed @ (rows @ pushed).mT
        predicted = rows @ mean + offset[step, seen, None]
        data = y[:, step, seen].mT

        if poisson:
            weights, scale, fit = _poisson_mode(rows @ cross, predicted, data)
            mean = mean + cross @ weights
            unit = torch.eye(len(rows), dtype=y.dtype, device=y.device)
            update = _update(prior, variances, pushed, scale * rows, cross * scale.mT, unit)
            innovation = weights[:0]
        else:
            if not steady:
                update = _update(
                    prior, variances, pushed, rows, cross, observation_noise[seen][:, seen]
                )
            innovation = torch.linalg.solve_triangular(update.factor, data - predicted, upper=False)
            mean = mean + update.gain @ innovation
            fit = -(innovation.square().sum(0) + len(rows) * math.log(2 * math.pi)) / 2

        if not steady:
            root = update.covariance.root
            if energy < 1 and len(rows):  # A step without data adds no column: no need to truncate.
                root = root @ energy_basis(root, energy)
            elif energy == 1 and (
                folded is not None
                or root.shape[1] >= size
                or (unstable and (variances > 1e3 * update.variance).any())
            ):
                # A full root saves nothing, and a growing prior would cancel against it.
                folded, root = update.covariance.to_dense(), root[:, :0]
            if invariant:
                # The prior and the downdate must each have settled.
                now = torch.cat([times(prior, columns), root @ (root.mT @ columns)], 1)
                steady = before is not None and agree(now, before, variances)
                before = now
        rank = root.shape[1] if folded is None else size
        yield Step(update, mean, innovation, fit - update.factor.diagonal().log().sum(), rank)


def _update(
    prior: Matrix, variances: Tensor, root: Tensor, rows: Tensor, cross: Tensor, noise: Tensor
) -> Update:
    factor, failed = torch.linalg.cholesky_ex(rows @ cross + noise)
    if failed:
        raise InputError(
            "The predicted covariance of y isn't positive definite. Use float64, check that the "
            "model's covariances are valid, or use sqrt_filter."
        )
    whitened, gain = (
        torch.linalg.solve_triangular(factor, part, upper=False).mT for part in (rows, cross.mT)
    )
    root = torch.cat([root, gain], 1)
    variance = (variances - torch.linalg.vector_norm(root, dim=1).square()).clamp(min=0)
    return Update(DowndatedOperator(as_operator(prior), root), variance, factor, whitened, gain)


def _poisson_mode(
    spread: Tensor, predicted: Tensor, counts: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's method on the log rates `predicted + spread weights`, which are few.

    Gives the weights, the root of the rates, and the log posterior at the mode.
    """

    def objective(weights: Tensor) -> Tensor:
        shift = spread @ weights
        log_rate = predicted + shift
        return (counts * log_rate - log_rate.exp() - weights * shift / 2).sum(0)

    eps = torch.finfo(counts.dtype).eps
    unit = torch.eye(len(counts), dtype=counts.dtype, device=counts.device)
    weights = torch.zeros_like(counts)
    for _ in range(MAX_NEWTON_STEPS):
        rate, value = (predicted + spread @ weights).exp(), objective(weights)
        if not value.isfinite():
            break
        slope = counts - rate - weights
        move = torch.linalg.solve(unit + rate * spread, slope)
        # Once the gain is lost in the objective's rounding, a full step lands on the mode.
        size = 1 + value.abs() + (rate + counts * (1 + predicted.abs())).sum()
        if (slope * (spread @ move)).sum() <= 100 * eps * size:
            weights = weights + move
            scale = ((predicted + spread @ weights) / 2).exp()
            return weights, scale, objective(weights) - (counts + 1).lgamma().sum()
        for _ in range(60):
            if objective(weights + move) >= value:
                break
            move = move / 2
        weights = weights + move
    raise InputError(
        f"The Poisson update didn't converge from a log rate of {float(predicted.max()):.3g}. "
        "Check the scale of observation and observation_offset, and use float64."
    )
