"""Products with a unit-variance kernel, one cache-sized tile at a time.

With `r = scale × distance`, each family is a function `k(r)`. Its gradient in a point is
`k'(r)/r` times the offset between the two points; that ratio is called the slope here.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.autograd.function import once_differentiable

from cassm_torch.operators.precision import full_precision

SCALES = {"matern12": 1.0, "matern32": math.sqrt(3), "matern52": math.sqrt(5), "rbf": 0.5**0.5}
# The constants that the tiles leave out of the slope, to save a pass.
_SLOPE_FACTORS = {"matern12": -1.0, "matern32": -1.0, "matern52": -1 / 3, "rbf": -2.0}
# In float32, the buffers of one tile fit in 2 MB of cache. Accelerators want few, large calls.
CPU_TILE = 256
ACCELERATOR_TILE = 4096


def distances(left: Tensor, right: Tensor) -> Tensor:
    """Pairwise distances from differences: exactly zero, with zero gradient, at equal points."""
    return torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist")


def correlation(distance: Tensor, family: str) -> Tensor:
    """The kernel's value, under plain autograd."""
    r = SCALES[family] * distance
    if family == "rbf":
        return torch.exp(-r.square())
    if family == "matern12":
        return torch.exp(-r)
    return (1 + r if family == "matern32" else 1 + r + r.square() / 3) * torch.exp(-r)


def tiled_product(
    coordinates: Float[Tensor, "neuron dimension"],
    vectors: Float[Tensor, "vector neuron"],
    family: str,
) -> Float[Tensor, "vector neuron"]:
    """`vectors @ k(coordinates, coordinates)`. Vectors are rows, so the long axis is contiguous."""
    # Matérn 1/2 has a slope that grows as 1/r, whose sums cancel badly in float32.
    dtype = torch.float64 if family == "matern12" else vectors.dtype
    product = _TiledProduct.apply(coordinates, vectors.to(dtype).contiguous(), family)
    return product.to(vectors.dtype)


def _tiles(
    points: Tensor, family: str, dtype: torch.dtype, size: int
) -> Iterator[tuple[int, int, Tensor, Tensor, Tensor]]:
    """Yield `(i, j, kernel, slope, scratch)` for tiles with i <= j; the next tile overwrites them.

    Squared distances come from one product, `[−2x, |x|², 1] · [y, 1, |y|²]`. It runs in float64,
    because in float32 it loses every digit for close points that are far from the origin.
    """
    norms = points.square().sum(-1, keepdim=True)
    ones = torch.ones_like(norms)
    lefts = torch.cat([-2 * points, norms, ones], -1).split(size)
    rights = torch.cat([points, ones, norms], -1).mT.contiguous().split(size, -1)
    chunks = points.split(size)
    # Beyond this exponent the kernel is far below rounding, and denormals would slow every pass.
    farthest = -2.5 * math.log(torch.finfo(dtype).eps)

    lengths = [len(chunk) for chunk in chunks]
    wide = points.new_empty(lengths[0] ** 2)
    storage = [wide if dtype == wide.dtype else torch.empty_like(wide, dtype=dtype)]
    storage += [wide, torch.empty_like(storage[0]), torch.empty_like(storage[0])]
    views = {
        (height, width): [buffer[: height * width].view(height, width) for buffer in storage]
        for height in set(lengths)
        for width in set(lengths)
    }
    for i, left in enumerate(lefts):
        for j in range(i, len(lefts)):
            kernel, squared, slope, scratch = views[lengths[i], lengths[j]]
            if family == "matern12":
                # The kink at zero would turn the product's rounding error into its square root.
                r = distances(chunks[i], chunks[j]).clamp_(max=farthest)
                torch.neg(r, out=kernel).exp_()
                torch.div(kernel, r, out=slope).masked_fill_(r < 1e-12, 0)
                yield i, j, kernel, slope, scratch
                continue
            kernel.copy_(torch.mm(left, rights[j], out=squared))
            if family == "rbf":
                slope = kernel.clamp_(0, farthest).neg_().exp_()
            elif family == "matern32":
                r = kernel.clamp_(0, farthest**2).sqrt_()
                torch.neg(r, out=slope).exp_()
                torch.addcmul(slope, slope, r, out=kernel)
            else:
                r = torch.sqrt(kernel.clamp_(0, farthest**2), out=slope)
                decay = torch.neg(r, out=scratch).exp_()
                torch.addcmul(decay, decay, r, out=slope)
                torch.addcmul(slope, kernel, decay, value=1 / 3, out=kernel)
            yield i, j, kernel, slope, scratch


class _SymmetricSum:
    """Accumulates `vectors @ matrix` from the tiles on and above a symmetric matrix's diagonal."""

    def __init__(self, vectors: Tensor, size: int) -> None:
        self.total = vectors.new_zeros(vectors.shape)
        self.sources = vectors.contiguous().split(size, -1)
        self.targets = self.total.split(size, -1)

    def add(self, i: int, j: int, tile: Tensor) -> None:
        self.targets[j].addmm_(self.sources[i], tile)
        if i != j:
            self.targets[i].addmm_(self.sources[j], tile.mT)


class _TiledProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, coordinates: Tensor, vectors: Tensor, family: str) -> Tensor:
        points = coordinates.double()
        points = (points - points.mean(0)) * SCALES[family]
        size = CPU_TILE if points.is_cpu else ACCELERATOR_TILE
        product = _SymmetricSum(vectors, size)
        for i, j, kernel, _, _ in _tiles(points, family, vectors.dtype, size):
            product.add(i, j, kernel)
        ctx.save_for_backward(points, vectors)
        ctx.family, ctx.size = family, size
        return product.total

    @staticmethod
    @once_differentiable
    @full_precision
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        points, vectors = ctx.saved_tensors
        family, size = ctx.family, ctx.size
        wants_points, wants_vectors, _ = ctx.needs_input_grad

        # With W = slope ∘ (GᵀV + VᵀG), point i has gradient Σ_j W_ij (x_i − x_j). One product
        # with [x, 1] gives both sums, and the same tile serves the gradient of the vectors.
        lefts = torch.cat([gradient, vectors]).mT.split(size)
        rights = torch.cat([vectors, gradient]).split(size, -1)
        positions = points.mT.to(vectors.dtype)
        moments = _SymmetricSum(torch.cat([positions, vectors.new_ones(1, len(points))]), size)
        product = _SymmetricSum(gradient, size)
        for i, j, kernel, slope, scratch in _tiles(points, family, vectors.dtype, size):
            if wants_vectors:
                product.add(i, j, kernel)
            if wants_points:
                moments.add(i, j, torch.mm(lefts[i], rights[j], out=scratch).mul_(slope))

        pull = positions * moments.total[-1] - moments.total[:-1]
        return (
            pull.mT * (_SLOPE_FACTORS[family] * SCALES[family]) if wants_points else None,
            product.total if wants_vectors else None,
            None,
        )
