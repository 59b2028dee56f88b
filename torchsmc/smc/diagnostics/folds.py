"""What to watch under a prior that gives the same values for distant coordinates.

Channels lie where a field is near zero, so z and −z give the same ones. No local move turns the
one into the other, and none needs to: the particles have mixed once their values have.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsmc._core.tensors import CPU, Values
from torchsmc._core.tuning import TUNING

if TYPE_CHECKING:
    from torchsmc.priors import Prior


def _parts(values: Values) -> list[Tensor]:
    listed = values.values() if isinstance(values, dict) else [values]
    return [part.real.double().reshape(len(part), -1) for part in listed]


def _draws(count: int, like: Tensor) -> Tensor:
    """The same few draws of the prior on every rank and device, and in every resumed run."""
    generator = torch.Generator(CPU).manual_seed(0)
    return torch.randn(count, like.shape[1], generator=generator, device=CPU).to(like)


def _folds(prior: "Prior", like: Tensor) -> bool:
    """Whether some part of the values varies more with the size of z than with its sign.

    Channels always fold, however much the variation within their facies hides that.
    """
    parts = prior.modules() if isinstance(prior, torch.nn.Module) else ()
    if any(getattr(part, "pattern", None) == "channels" for part in parts):
        return True
    points = _draws(TUNING.watched, like)
    pairs = zip(_parts(prior(points)), _parts(prior(-points)), strict=True)
    return any(
        (one + other).var(0).sum() > (one - other).square().mean(0).sum() for one, other in pairs
    )


@torch.no_grad()
def principal_values(prior: "Prior", like: Tensor, rows: int) -> Callable[[Tensor], Tensor] | None:
    """A map from coordinates to their values' leading principal components, if the prior folds.

    Those are the components under the prior, with every part of it weighing alike. The map works on
    so many `rows` at once, of coordinates such as `like`.
    """
    if not _folds(prior, like):
        return None
    drawn = [part - part.mean(0) for part in _parts(prior(_draws(2 * TUNING.trial_draws, like)))]
    sizes = [part.norm().clamp(min=torch.finfo(part.dtype).tiny) for part in drawn]

    def joined(parts: list[Tensor]) -> Tensor:
        return torch.cat([part / size for part, size in zip(parts, sizes, strict=True)], 1)

    table = joined(drawn).nan_to_num(0, 0, 0)
    axes = table.T @ torch.linalg.eigh(table @ table.T).eigenvectors.flip(1)[:, : TUNING.watched]
    axes = torch.nn.functional.normalize(axes[:, : table.shape[1]], dim=0)

    @torch.no_grad()
    def components(coordinates: Tensor) -> Tensor:
        return torch.cat([joined(_parts(prior(some))) @ axes for some in coordinates.split(rows)])

    return components
