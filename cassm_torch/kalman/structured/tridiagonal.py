"""The block-tridiagonal precision of a whole path of states, and its low-rank factorisation.

Pnevmatikakis et al. (2012, Algorithm 3) eliminate from the first step on. Here elimination starts
at the last step, because the pivots without data are then just the inverses of the process noise
and of the initial covariance, whatever the transition and the prior. So nothing is made dense.
"""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from cassm_torch.errors import InputError
from cassm_torch.kalman.model import LinearGaussianModel, Matrix
from cassm_torch.kalman.structured import structure
from cassm_torch.kalman.structured.structure import simplified, solver, times, transposed

Path = Float[Tensor, "time state"]
# For each step, the O whose O Oᵀ is the precision that the step's data add.
Evidence = Sequence[Float[Tensor, "state column"]]


class PathPrior:
    """The prior of all the states of one trial."""

    def __init__(self, model: LinearGaussianModel, n_steps: int) -> None:
        self.transition = simplified(model.transition)
        self.reverse = transposed(self.transition)
        self.noise = simplified(model.process_noise)
        self.initial = simplified(model.initial_covariance)
        self._over_noise = solver(self.noise, "process_noise")
        self._over_initial = solver(self.initial, "initial_covariance")
        self._shock_means = torch.cat([model.initial_mean[None], model.drive(n_steps)])
        moved = times(self.transition, structure.probes(self.transition))
        if not (moved.isfinite().all() and self._shock_means.isfinite().all()):
            raise InputError(
                "transition, initial_mean, state_offset, control or inputs holds NaN or an "
                "infinite value. Give finite numbers."
            )
        self.stable = structure.spectral_radius(self.transition) < 1

    def shock_covariance(self, step: int) -> Matrix:
        return self.noise if step else self.initial

    def start(self) -> Path:
        """A first guess: the prior mean, or zero where that mean may grow without bound."""
        if not self.stable:
            return torch.zeros_like(self._shock_means)
        path = self._shock_means.clone()
        for step in range(1, len(path)):
            path[step] += times(self.transition, path[step - 1, :, None])[:, 0]
        return path

    def precision_times(self, path: Path) -> Path:
        return self._pull_back(self._shocks(path))

    def gradient(self, path: Path) -> Path:
        """Of the log density."""
        return self._pull_back(self._shock_means - self._shocks(path))

    def _shocks(self, path: Path) -> Path:
        return torch.cat([path[:1], path[1:] - times(self.transition, path[:-1].mT).mT])

    def _pull_back(self, shocks: Path) -> Path:
        first = self._over_initial(shocks[:1].mT).mT
        if len(shocks) == 1:
            return first
        later = self._over_noise(shocks[1:].mT)
        total = torch.cat([first, later.mT])
        total[:-1] -= times(self.reverse, later).mT
        return total


class Factorisation:
    """The posterior precision H, and a positive definite approximation that is quick to invert.

    With V the covariance of a step's shock, its pivot has the inverse `V − V K Kᵀ V`. The root K
    keeps the share `energy` of the downdate, measured relative to V so that units don't matter.
    """

    def __init__(self, prior: PathPrior, evidence: Evidence, energy: float) -> None:
        if not 0 < energy <= 1:
            raise InputError(f"energy is {energy}. Give a share above 0 and at most 1.")
        if energy < 1 and not prior.stable:
            structure.check_stable(prior.transition, "Block-Thomas with an energy below 1")
        # Many observations of a small state say no more than a square root of their precision.
        evidence = [torch.linalg.qr(o.mT, "r").R.mT if o.shape[1] > len(o) else o for o in evidence]
        self.prior, self.evidence, self.energy = prior, evidence, energy
        self.roots: list[Tensor] = []
        root = evidence[-1][:, :0]
        for step in reversed(range(len(evidence))):
            columns = torch.cat([evidence[step], times(prior.reverse, root)], dim=1)
            # Nothing is carried on from the first step, so truncating it would save nothing.
            root = _pivot_root(columns, prior.shock_covariance(step), energy if step else 1)
            self.roots.append(root)
        self.roots.reverse()

    def times(self, path: Path) -> Path:
        """The product with H itself."""
        data = [o @ (state @ o) for o, state in zip(self.evidence, path, strict=True)]
        return self.prior.precision_times(path) + torch.stack(data)

    def solve(self, rhs: Path) -> Path:
        """The product with the approximation's inverse."""
        prior, path = self.prior, rhs.clone()[..., None]
        for step in range(len(path) - 1, 0, -1):
            root, pull = self.roots[step], path[step]
            pull = pull - root @ (root.mT @ times(prior.noise, pull))
            path[step - 1] += times(prior.reverse, pull)
        for step, root in enumerate(self.roots):
            covariance = prior.shock_covariance(step)
            state = times(covariance, path[step])
            if step:
                state = state + times(prior.transition, path[step - 1])
            path[step] = state - times(covariance, root @ (root.mT @ state))
        return path[..., 0]


def _pivot_root(columns: Tensor, covariance: Matrix, energy: float) -> Tensor:
    gram = (columns.mT @ times(covariance, columns)).double()
    values, vectors = torch.linalg.eigh(gram)
    values, vectors = values.flip(0).clamp(min=0), vectors.flip(1)
    rank = min(len(columns), int(values.count_nonzero()))
    if energy < 1:
        shares = values / (1 + values)
        rank = min(rank, int((shares.cumsum(0) < energy * shares.sum()).sum()) + 1)
    return columns @ (vectors[:, :rank] * (1 + values[:rank]).rsqrt()).to(columns)
