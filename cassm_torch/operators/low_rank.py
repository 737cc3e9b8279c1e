"""A spatial prior whose products cost time linear in the number of neurons."""

from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor

from cassm_torch import shards
from cassm_torch.errors import InputError
from cassm_torch.operators.base import StructuredOperator


class LowRankPlusDiagonalOperator(StructuredOperator):
    """`factor factorᵀ + diag(diagonal)`.

    The second argument is kept as `.added_diagonal`; `diagonal()` is that of the whole matrix.
    """

    def __init__(
        self, factor: Float[Tensor, "neuron rank"], diagonal: Float[Tensor, " neuron"]
    ) -> None:
        if factor.ndim != 2 or diagonal.shape != factor.shape[:1]:
            raise InputError(
                f"factor has shape {tuple(factor.shape)} and diagonal has shape "
                f"{tuple(diagonal.shape)}. Give them shapes (neuron, rank) and (neuron,)."
            )
        super().__init__(factor, diagonal)
        self.factor, self.added_diagonal = factor, diagonal

    def _size(self) -> torch.Size:
        return torch.Size((len(self.factor), len(self.factor)))

    def _times(self, rhs: Tensor) -> Tensor:
        low_rank = self.factor @ shards.total(self.factor.mT @ rhs)
        return torch.addcmul(low_rank, self.added_diagonal.unsqueeze(-1), rhs)

    def _transpose_nonbatch(self) -> Self:
        return self

    def _diagonal(self) -> Tensor:
        return self.factor.square().sum(-1) + self.added_diagonal

    def _get_indices(self, row_index: Tensor, col_index: Tensor) -> Tensor:
        low_rank = (self.factor[row_index] * self.factor[col_index]).sum(-1)
        on_diagonal = (row_index - col_index) % len(self.factor) == 0
        return low_rank + self.added_diagonal[row_index] * on_diagonal

    def to_dense(self) -> Float[Tensor, "neuron neuron"]:
        return self.factor @ self.factor.mT + self.added_diagonal.diag_embed()
