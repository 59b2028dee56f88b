"""The inverse of the constant-coefficient Laplacian, as three or four matrix products."""

import torch
from torch import Tensor

from torchsmc.darcy.stencil import Stencil

#: Up to this many entries, each x-mode keeps the dense inverse of its own problem along y.
_MAX_TABLE = 2**23


def _axis_modes(stencil: Stencil, axis: int) -> tuple[Tensor, Tensor]:
    """Eigenvalues and orthonormal eigenvectors of −d²/dx² on the free nodes, made symmetric."""
    widths, free = stencil.widths[axis].cpu(), stencil.free[axis]
    scaled = torch.diag(widths.rsqrt()).diff(dim=0)[:, free]
    values, vectors = torch.linalg.eigh(scaled.T @ scaled / stencil.grid.spacing[axis])
    return values.clamp(min=0).to(stencil.device), vectors.to(stencil.device)


def _single(matrix: Tensor) -> Tensor:
    """In float32, without the tiny entries whose products would be slow subnormal numbers."""
    largest = matrix.abs().amax((-2, -1), keepdim=True)
    return matrix.where(matrix.abs() > 1e-10 * largest, 0).float().contiguous()


class InverseLaplacian:
    """Solves −Δz / `lowest` = r on the free nodes, for float32 arrays `[nx, ny, batch]`.

    Both are scaled by the root of each node's volume, which makes the operator symmetric.
    With the batch last, a transform along x is one large product. It leaves a separate problem
    along y for each x-mode, and these are one batched product.

    Attributes:
        lowest: The smallest eigenvalue of −Δ. Dividing by it keeps numbers near 1 in any units.
    """

    def __init__(self, stencil: Stencil) -> None:
        (along_x, from_x), (along_y, from_y) = (_axis_modes(stencil, axis) for axis in (0, 1))
        to_x, to_y = from_x.T, from_y.T
        self.lowest = float(along_x[0] + along_y[0])
        inverse = self.lowest / (along_x[:, None] + along_y)
        self._to_x, self._from_x = _single(to_x), _single(from_x)
        self._table = None
        if len(along_x) * len(along_y) ** 2 <= _MAX_TABLE:
            self._table = _single((from_y * inverse[:, None]) @ to_y)
        self._inverse = inverse[..., None].float()
        self._to_y = _single(to_y).expand(len(along_x), -1, -1)
        self._from_y = _single(from_y).expand(len(along_x), -1, -1)

    def solve(self, residual: Tensor, out: Tensor, scratch: Tensor) -> None:
        """Write the solution for `residual` to `out`; `scratch` has the same shape."""
        torch.mm(self._to_x, residual.flatten(1), out=out.flatten(1))
        if self._table is not None:
            torch.bmm(self._table, out, out=scratch)
        else:
            torch.bmm(self._from_y, torch.bmm(self._to_y, out).mul_(self._inverse), out=scratch)
        torch.mm(self._from_x, scratch.flatten(1), out=out.flatten(1))
