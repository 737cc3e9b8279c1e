"""The low-rank solvers against dense Gaussians."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_operator.operators import (
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    ToeplitzLinearOperator,
)
from scipy.linalg import solve_discrete_lyapunov
from torch.testing import assert_close

from cassm_torch.errors import InputError
from cassm_torch.kalman import (
    LinearGaussianModel,
    lowrank_filter,
    lowrank_smoother,
    poisson_filter,
    rank_bounds,
    stationary_covariance,
)
from cassm_torch.kalman.simulators import bump_basis, place_field
from cassm_torch.kalman.structured.structure import check_covariance, check_stable, solver
from cassm_torch.operators import BandedOperator, CirculantOperator, KroneckerOperator
from tests.kalman.dense import joint_posterior, log_likelihood, matrix, random_data, random_model


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def assert_exact(model, y):
    for solve, smooth in [(lowrank_filter, False), (lowrank_smoother, True)]:
        result = solve(model, y, energy=1)
        mean, covariance = joint_posterior(model, y, smooth)
        assert_close(result.mean, mean, atol=1e-8, rtol=0)
        assert_close(result.variance, covariance.diagonal(dim1=-2, dim2=-1), atol=1e-8, rtol=0)
        assert_close(result.log_likelihood, log_likelihood(model, y), atol=1e-8, rtol=0)


def plain_covariances(model, n_steps):
    covariance, step = matrix(model.initial_covariance), matrix(model.transition)
    for time in range(n_steps):
        rows = model.observation_at(time)
        cross = rows @ covariance
        total = cross @ rows.T + matrix(model.observation_noise)
        covariance = covariance - cross.T @ torch.linalg.solve(total, cross)
        covariance = (covariance + covariance.T) / 2
        yield covariance
        covariance = step @ covariance @ step.T + matrix(model.process_noise)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 9), st.integers(1, 3), st.integers(1, 7), st.booleans())
def test_full_energy_matches_the_joint_gaussian(seed, states, observations, steps, varying):
    model = random_model(seed, states, observations, steps, varying=varying, radius=1.2)
    assert_exact(model, random_data(seed, 3, steps, observations, missing=0.3))


def test_full_energy_stays_exact_while_the_prior_explodes():
    model = replace(
        random_model(0, 3, 2, varying=False, driven=False), transition=1.3 * torch.eye(3).double()
    )
    model = replace(model, observation=random_data(1, 200, 2, 3))
    *_, last = plain_covariances(model, 200)
    assert_close(lowrank_filter(model, random_data(0, 200, 2), 1).variance[-1], last.diagonal())


def structured(kind, size):
    side = round(size**0.5)
    ring, ones = torch.zeros(size).double(), torch.ones(size).double()
    ring[[0, 1, -1]] = vector(0.4, 0.2, -0.1)
    factor = 0.3 * random_data(0, side, side) / side**0.5
    unit = torch.eye(side).double()
    smooth = KroneckerOperator(unit + 0.2, unit + 0.1)
    return {
        "diagonal": (torch.linspace(0.1, 0.9, size).double(), smooth),
        "banded": (BandedOperator(vector(0.2, 0.3, -0.1)[:, None] * (ones + ring)), ones + ring),
        "circulant": (CirculantOperator(ring), ones),
        "toeplitz": (ToeplitzLinearOperator(ring), ones + ring),
        "kronecker": (KroneckerProductLinearOperator(factor, 0.8 * unit + factor.T), smooth),
    }[kind]


def structured_model(kind, size, n_steps):
    step, noise = structured(kind, size)
    step = DiagLinearOperator(step) if step.ndim == 1 else step
    ones = torch.ones(size).double()
    return LinearGaussianModel(
        step, noise, random_data(1, n_steps, 1, size), vector(0.5), ones, 3 * ones
    )


KINDS = ["diagonal", "banded", "circulant", "toeplitz", "kronecker"]


@pytest.mark.parametrize("kind", KINDS)
def test_structured_dynamics_are_exact_in_and_out_of_equilibrium(kind):
    model, y = structured_model(kind, 9, 6), random_data(2, 6, 1, missing=0.2)
    assert_exact(model, y)
    settled = stationary_covariance(model.transition, model.process_noise)
    expected = solve_discrete_lyapunov(matrix(model.transition), matrix(model.process_noise))
    assert_close(matrix(settled), torch.from_numpy(expected))
    assert_exact(replace(model, initial_covariance=settled), y)


@pytest.mark.parametrize("kind", KINDS)
def test_structured_dynamics_are_never_made_dense(kind):
    size = 900
    model = structured_model(kind, size, 3)

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            assert not isinstance(result, torch.Tensor) or result.numel() < size**2 / 4
            return result

    with Watch():
        lowrank_smoother(model, random_data(0, 3, 1))


@pytest.mark.parametrize("energy", [1, 1 - 1e-14])
def test_a_steady_state_is_reused_until_the_gaps_change(energy):
    model = random_model(0, 3, 2, 90, varying=False, radius=0.6)
    y = random_data(0, 90, 2)
    y[60:64], y[70, 0] = torch.nan, torch.nan
    kept = lowrank_filter(model, y, energy, keep_covariances=True).covariances
    assert kept[50] is kept[59]
    assert_close(lowrank_smoother(model, y, energy).mean, joint_posterior(model, y)[0])


@pytest.mark.parametrize(("solve", "smooth"), [(lowrank_filter, False), (lowrank_smoother, True)])
def test_truncation_only_adds_variance_and_its_error_falls_with_energy(solve, smooth):
    model, y = random_model(0, 20, 1, 25), random_data(0, 25, 1)
    exact = joint_posterior(model, y, smooth)[1].diagonal(dim1=-2, dim2=-1)
    coarse, fine = (solve(model, y, energy).variance - exact for energy in (0.9, 0.999))
    assert min(coarse.min(), fine.min()) > -1e-12
    assert fine.max() < coarse.max() / 10


def test_the_place_field_covariance_is_within_about_one_percent():
    model, y, _ = place_field(50, 1000)
    result = lowrank_filter(model, y, 0.99, keep_covariances=True)
    exact = torch.stack(list(plain_covariances(model, 1000)))
    error = torch.stack([covariance.to_dense() for covariance in result.covariances]) - exact
    basis = bump_basis(torch.linspace(0, 1, 200).double(), 50)
    relative = error.abs().amax((1, 2)) / exact.abs().amax((1, 2))
    # The paper's measure: the largest error in the field's covariance, at step 200.
    field = (basis @ error[200] @ basis.T).abs().max() / (basis @ exact[200] @ basis.T).max()
    print(f"field {field:.2%}; state: median {relative.median():.2%}, worst {relative.max():.2%}")
    assert field < 0.015
    assert relative.median() < 0.01
    assert relative.max() < 0.04


@pytest.mark.parametrize("energy", [0.9, 0.99, 0.999])
def test_ranks_on_example_b4_stay_within_the_bounds(energy):
    size, ones = 440, torch.ones(440).double()
    prior = 0.1 / (1 - 0.95**2)
    rows = random_data(0, 500, 1, size) / size**0.5
    model = LinearGaussianModel(
        0.95 * ones.diag(), 0.1 * ones, rows, vector(0.5), 0 * ones, prior * ones
    )
    ranks = lowrank_filter(model, random_data(1, 500, 1), energy).ranks
    bounds = rank_bounds(0.95, energy, signal_to_noise=prior / 0.5)
    assert bounds.truncated - 2 <= ranks[495] <= ranks.max() <= bounds.truncated
    assert ranks.max() <= bounds.with_noise <= bounds.worst_case
    # Data older than 150 steps hold 2e-7 of the energy.
    *_, exact = plain_covariances(replace(model, observation=rows[-150:]), 150)
    values = torch.linalg.eigvalsh(prior * ones.diag() - exact).flip(0)
    effective = 1 + (values.cumsum(0) < energy * values.sum()).sum()
    print(f"carried {ranks.max()}, exact {effective}, {bounds}")
    assert ranks.max() <= effective <= bounds.worst_case


def test_the_poisson_filter_finds_each_mode_and_its_curvature():
    model = random_model(0, 4, 3, 5)
    y = (3 * random_data(0, 5, 3, missing=0.2)).abs().round()
    y[1, 0], y[3] = 500, torch.nan
    result = poisson_filter(model, y, energy=1)
    mean, covariance = model.initial_mean, model.initial_covariance
    for time, seen in enumerate(~y.isnan()):
        rows, offset = model.observation[time, seen], model.observation_offset[time, seen]
        precision, mode = covariance.inverse(), result.mean[time]
        rate = (rows @ mode + offset).exp()
        # The posterior is concave, so a zero gradient marks its mode.
        assert_close(rows.T @ (y[time, seen] - rate), precision @ (mode - mean), atol=1e-7, rtol=0)
        covariance = (precision + rows.T * rate @ rows).inverse()
        assert_close(result.variance[time], covariance.diagonal())
        mean = (
            model.transition @ mode + model.state_offset[time] + model.control @ model.inputs[time]
        )
        covariance = model.transition @ covariance @ model.transition.T + model.process_noise


@pytest.mark.parametrize("solve", [lowrank_filter, lowrank_smoother, poisson_filter])
def test_bad_models_get_clear_errors(solve):
    model, y = random_model(0), torch.ones(6, 2)
    for change, message in [
        ({"transition": torch.eye(3).double()}, "isn't stable"),
        ({"process_noise": vector(1, -1, 1)}, "process_noise isn't positive"),
        ({"initial_covariance": model.transition}, "initial_covariance isn't symmetric"),
        ({"observation_noise": vector(1, 0)}, "observation_noise isn't positive"),
    ][: 3 if solve is poisson_filter else 4]:
        with pytest.raises(InputError, match=message):
            solve(replace(model, **change), y)
    with pytest.raises(InputError, match="energy"):
        solve(model, y, 1.5)
    with pytest.raises(InputError, match="shape"):
        solve(model, y[:, :1])
    with pytest.raises(InputError, match="counts"):
        poisson_filter(model, -y)


def test_large_operators_are_solved_and_checked_through_products():
    ones, rhs = torch.ones(400).double(), random_data(0, 400, 2)
    banded = BandedOperator(vector(0.4, 1, 0.4)[:, None] * ones)
    for covariance in (
        banded,
        CirculantOperator(ones.diag()[0] + 0.1),
        structured("kronecker", 400)[1],
    ):
        assert_close(covariance.to_dense() @ solver(covariance, "noise")(rhs), rhs)
    with pytest.raises(InputError, match="stable"):
        check_stable(banded)
    with pytest.raises(InputError, match="positive"):
        check_covariance(BandedOperator(vector(0.7, 1, 0.7)[:, None] * ones), "noise")
