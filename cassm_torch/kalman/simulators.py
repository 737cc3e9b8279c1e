"""The place-field and receptive-field examples of Pnevmatikakis et al. (2012, section 5.1).

As there, the true field is a bump that swings to and fro. It is not a draw from the model's prior.
"""

import math
from typing import Literal, NamedTuple

import torch
from jaxtyping import Float
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from cassm_torch.choices import require_integer
from cassm_torch.errors import InputError
from cassm_torch.kalman.model import LinearGaussianModel


class Simulation(NamedTuple):
    """A model in float64, its data, and the true weights of the basis functions."""

    model: LinearGaussianModel
    y: Float[Tensor, "time 1"]
    states: Float[Tensor, "time state"]


def place_field(
    n_states: int = 50,
    n_steps: int = 1000,
    *,
    likelihood: Literal["gaussian", "poisson"] = "gaussian",
    timescale: float = 30.0,
    noise_variance: float = 0.01,
    seed: int = 0,
) -> Simulation:
    """A drifting place field, seen by an animal that roams for a fifth of the time, then settles.

    With `likelihood="poisson"` the field is a log rate, from 0.2 to about 4 spikes a step.
    """
    _check(n_states, n_steps, timescale, noise_variance)
    if likelihood not in ("gaussian", "poisson"):
        raise InputError(f"likelihood is {likelihood!r}. Give 'gaussian' or 'poisson'.")
    generator = torch.Generator().manual_seed(seed)
    time = torch.arange(n_steps, dtype=torch.float64)
    amplitude = 0.08 + 0.4 * torch.sigmoid((0.2 - time / n_steps) * 40)
    jitter = 0.01 * torch.randn(n_steps, generator=generator, dtype=time.dtype)
    position = (0.5 + amplitude * torch.sin(2 * math.pi * time / 70) + jitter).clamp(0, 1)
    observation = bump_basis(position, n_states)
    centres = torch.linspace(0, 1, n_states, dtype=time.dtype)
    # Bumps one standard deviation apart sum to sqrt(2 pi), so the field peaks near 1.
    states = _swinging_bump(centres, n_steps) / math.sqrt(2 * math.pi)
    if likelihood == "gaussian":
        variances = torch.full_like(centres, 0.1)
        model = _stationary_model(variances, timescale, observation, noise_variance)
        return Simulation(model, _noisy(observation, states, noise_variance, generator), states)
    states, offset = 3 * states, time.new_tensor([math.log(0.2)])
    variances = torch.full_like(centres, 0.9)
    model = _stationary_model(variances, timescale, observation, noise_variance, offset)
    rate = ((observation * states).sum(-1, keepdim=True) + offset).exp()
    return Simulation(model, torch.poisson(rate, generator), states)


def receptive_field(
    n_states: int = 1024,
    n_steps: int = 200,
    *,
    timescale: float = 50.0,
    noise_variance: float = 0.1,
    seed: int = 0,
) -> Simulation:
    """A drifting receptive field, probed by white noise of unit energy. No matrix is dense.

    The states weigh an orthonormal Fourier basis (the constant, then the cosine and sine of each
    frequency), and their prior variance falls with the square of the frequency.
    """
    _check(n_states, n_steps, timescale, noise_variance)
    generator = torch.Generator().manual_seed(seed)
    index = torch.arange(n_states, dtype=torch.float64)
    spectrum = torch.fft.rfft(_swinging_bump(index / n_states, n_steps), norm="ortho")
    spectrum[:, 1 : (n_states + 1) // 2] *= math.sqrt(2)
    parts = torch.view_as_real(spectrum).flatten(1)
    states = torch.cat([parts[:, :1], parts[:, 2 : n_states + 1]], dim=1)
    # White noise is white in every orthonormal basis, so it is drawn in this one.
    stimulus = torch.randn(n_steps, n_states, generator=generator, dtype=index.dtype)
    stimulus /= stimulus.norm(dim=-1, keepdim=True)
    variances = 0.04 * n_states / (index / 2).ceil().clamp(min=1) ** 2
    model = _stationary_model(variances, timescale, stimulus, noise_variance)
    return Simulation(model, _noisy(stimulus, states, noise_variance, generator), states)


def bump_basis(position: Float[Tensor, " time"], n_states: int) -> Float[Tensor, "time state"]:
    """Gaussians that cover [0, 1], one standard deviation apart and cut off at four."""
    distance = position[:, None] * (n_states - 1) - torch.arange(n_states).to(position)
    return torch.exp(-(distance**2) / 2) * (distance.abs() <= 4)


def _check(n_states: int, n_steps: int, timescale: float, noise_variance: float) -> None:
    require_integer("n_states", n_states, least=1)
    require_integer("n_steps", n_steps, least=1)
    for name, value in {"timescale": timescale, "noise_variance": noise_variance}.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} is {value}. Give a positive, finite number.")


def _swinging_bump(places: Tensor, n_steps: int) -> Tensor:
    phase = 2 * math.pi * torch.arange(n_steps).to(places) / n_steps
    centre = 0.5 + 0.2 * phase.sin()
    return (places - centre[:, None]).div_(0.08).square_().div_(-2).exp_()


def _stationary_model(
    variances: Tensor,
    timescale: float,
    observation: Tensor,
    noise_variance: float,
    offset: Tensor | None = None,
) -> LinearGaussianModel:
    decay = math.exp(-1 / timescale)
    return LinearGaussianModel(
        DiagLinearOperator(torch.full_like(variances, decay)),
        DiagLinearOperator((1 - decay**2) * variances),
        observation[:, None],
        variances.new_tensor([[noise_variance]]),
        torch.zeros_like(variances),
        DiagLinearOperator(variances),
        observation_offset=offset,
    )


def _noisy(
    observation: Tensor, states: Tensor, variance: float, generator: torch.Generator
) -> Tensor:
    noise = torch.randn(len(states), generator=generator, dtype=states.dtype)
    return (torch.einsum("ts,ts->t", observation, states) + math.sqrt(variance) * noise)[:, None]
