"""The fallback for hard samples: block-tridiagonal Cholesky with iterative refinement."""

import torch
from torch import Tensor

from torchsmc.darcy.stencil import Stencil, onto_nodes, outflow

_REFINEMENTS = 8
_ACCURACY = 1e-9


def solve(stencil: Stencil, log_permeability: Tensor, load: Tensor, heads: Tensor | None) -> Tensor:
    """The heads `[batch, nx, ny]` in float64; NaN for a sample whose refinement does not settle.

    Elimination loses digits where the contrast is large. The residual, summed from the flows
    through the faces, does not, so each correction both mends and measures the error.
    """
    level = log_permeability.double().mean((1, 2), keepdim=True)
    conductances = stencil.conductances(log_permeability - level)
    inflow = load * stencil.areas * (-level).exp()
    factors, couplings, broken = _factorise(stencil, conductances)
    head = torch.zeros_like(inflow) if heads is None else heads.expand_as(inflow).clone()
    for _ in range(_REFINEMENTS):
        residual = (inflow - outflow(conductances, head))[:, *stencil.free]
        correction = _substitute(factors, couplings, residual)
        head[:, *stencil.free] += correction
        size = head.abs().amax((1, 2))
        settled = (correction.abs().amax((1, 2)) <= _ACCURACY * size) & size.isfinite() & ~broken
        if (settled | broken).all():
            break
    return head.where(settled[:, None, None], torch.nan)


def _factorise(
    stencil: Stencil, conductances: tuple[Tensor, Tensor]
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Each row of nodes' Cholesky factor, the couplings between rows, and which samples failed."""
    rows, columns = stencil.free
    diagonal = onto_nodes(*conductances, 1)[:, rows, columns]
    between = conductances[0][:, rows.start : rows.stop - 1, columns]
    within = conductances[1][:, rows, columns.start : columns.stop - 1]
    broken = ~diagonal.sum((1, 2)).isfinite()
    factors: list[Tensor] = []
    for row in range(diagonal.shape[1]):
        block = diagonal[:, row].diag_embed() - within[:, row].diag_embed(-1)
        if factors:
            coupling = between[:, row - 1].diag_embed()
            half = torch.linalg.solve_triangular(factors[-1], coupling, upper=False)
            block.baddbmm_(half.mT, half, alpha=-1)
        factor, failure = torch.linalg.cholesky_ex(block)
        broken |= failure != 0
        factors.append(factor)
    return factors, between, broken


def _substitute(factors: list[Tensor], couplings: Tensor, residual: Tensor) -> Tensor:
    def inverse(row: int, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factors[row], vector[..., None], upper=False)
        return torch.linalg.solve_triangular(factors[row].mT, half, upper=True)[..., 0]

    rows = [inverse(0, residual[:, 0])]
    for row in range(1, len(factors)):
        rows.append(inverse(row, residual[:, row] + couplings[:, row - 1] * rows[-1]))
    for row in reversed(range(len(factors) - 1)):
        rows[row] = rows[row] + inverse(row, couplings[:, row] * rows[row + 1])
    return torch.stack(rows, dim=1)
