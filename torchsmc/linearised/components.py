"""A mixture of Laplace approximations and RTO maps, as one map from standard normal coordinates.

With several components, one more coordinate comes first, and its quantile chooses among them. A
draw is weighted against the whole mixture, q = Σ shareₖ qₖ (the balance heuristic of Veach and
Guibas). So the weights find each mode's mass, whatever the shares are.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc._core.sums import running_sum
from torchsmc._core.tuning import TUNING
from torchsmc.linearised.residuals import Answers, Residuals
from torchsmc.linearised.rto import Mapped, RTOMap, from_prior, to_prior, weights_at


def draw_cost(rank: int, curved: bool) -> int:
    """About how many evaluations a map of that `rank` takes to invert and to weigh one draw."""
    return TUNING.solves_to_fit + rank if curved else 1


class Components(NamedTuple):
    """The `maps`, of which the first is at the MAP point, and their `shares` of the draws."""

    maps: tuple[RTOMap, ...]
    shares: Tensor

    @classmethod
    def of(cls, *maps: RTOMap) -> "Components":
        """The mixture in which the `maps` have equal shares."""
        return cls(maps, maps[0].centre.new_full((len(maps),), 1 / len(maps)))

    @property
    def labels(self) -> int:
        """How many coordinates choose the component: one, or none."""
        return int(len(self.maps) > 1)

    @property
    def rank(self) -> int:
        """The most informed directions of any component."""
        return max(len(rto.directions) for rto in self.maps)

    @property
    def cost(self) -> int:
        """About how many evaluations of the model one draw takes, with its weight."""
        return 1 + sum(draw_cost(len(rto.directions), rto.curved) - 1 for rto in self.maps)

    def label(self, coordinates: Tensor) -> Tensor:
        """The number `[n]` of the component that the first of each row's `coordinates` chooses."""
        quantiles = torch.special.ndtr(coordinates[:, 0].double())
        return torch.bucketize(quantiles, running_sum(self.shares, 0)[:-1])

    def _members(self, coordinates: Tensor) -> Iterator[tuple[RTOMap, Tensor, Tensor]]:
        """Each component that some rows choose, those rows, and their remaining coordinates."""
        labels = self.label(coordinates)
        for number, rto in enumerate(self.maps):
            if len(rows := (labels == number).nonzero()[:, 0]):
                yield rto, rows, coordinates[rows, 1:]

    def to_prior(self, model: Residuals, coordinates: Tensor) -> Mapped:
        """Map each row of `coordinates` by its component, and weigh it against the whole mixture.

        The informed parts are padded with zeros to the `rank`.
        """
        if not self.labels:
            return to_prior(model, self.maps[0], coordinates)
        widths = ((self.rank,), (), (), (), (model.count,))
        whole = Mapped(coordinates, *(coordinates.new_zeros(len(coordinates), *w) for w in widths))
        for rto, rows, x in self._members(coordinates):
            mapped = to_prior(model, rto, x)
            whole.informed[rows, : len(rto.directions)] = mapped.informed
            for column, part in zip(whole[2:], mapped[2:], strict=True):
                column[rows] = part
        if len(rows := whole.log_weights.isfinite().nonzero()[:, 0]):
            points = self.points(coordinates[rows], whole.informed[rows])
            answers = model.of(points, whole.predictions[rows])
            by_component = whole.log_weights[rows].repeat(len(self.maps), 1)
            for number, rto in enumerate(self.maps):
                if (others := self.label(coordinates[rows]) != number).any():
                    known = Answers(*(part[others] for part in answers))
                    by_component[number, others] = weights_at(model, rto, points[others], known)
            whole.log_weights[rows] = self._mixed(by_component)
        return whole

    def _mixed(self, log_weights: Tensor) -> Tensor:
        """The mixture's log weights, −log Σ shareₖ / wₖ, from each component's `[maps, n]`."""
        return -(self.shares.log()[:, None] - log_weights).logsumexp(0)

    def weights_at(self, model: Residuals, points: Tensor, answers: Answers) -> Tensor:
        """The log weights of `points` in the prior's coordinates, given the model's `answers`.

        They are +inf where no component's draws can come.
        """
        return self._mixed(torch.stack([weights_at(model, m, points, answers) for m in self.maps]))

    def unchecked_weights(self, model: Residuals, points: Tensor) -> Tensor:
        """The log weights of `points` in the prior's coordinates, with no check for folds."""
        return self._mixed(
            torch.stack([from_prior(model, m, points).log_weights for m in self.maps])
        )

    def points(self, coordinates: Tensor, informed: Tensor, basis: Tensor | None = None) -> Tensor:
        """The prior's coordinates z of draws whose `informed` part is known. It takes no solve.

        With a `basis` `[dim, p]` it gives z times that, and never forms z.
        """
        place: Callable[..., Tensor] = RTOMap.point if basis is None else RTOMap.projected
        more = () if basis is None else (basis,)
        if not self.labels:
            return place(self.maps[0], coordinates, informed, *more)
        width = coordinates.shape[1] - 1 if basis is None else basis.shape[1]
        points = coordinates.new_empty(len(coordinates), width)
        for rto, rows, x in self._members(coordinates):
            points[rows] = place(rto, x, informed[rows, : len(rto.directions)], *more)
        return points

    def tensors(self) -> dict[str, Tensor]:
        """The mixture's tensors by name, for a saved run.

        The names of all components but the first begin with their number.
        """
        return {"component_shares": self.shares} | {
            f"{number}." * bool(number) + name: torch.as_tensor(part, device=self.shares.device)
            for number, rto in enumerate(self.maps)
            for name, part in vars(rto).items()
        }

    @classmethod
    def restored(cls, tensors: dict[str, Tensor]) -> "Components":
        """The mixture that a saved run's `tensors` hold."""
        shares, maps = tensors["component_shares"], []
        for number in range(len(shares)):
            names = {
                field.name: f"{number}." * bool(number) + field.name for field in fields(RTOMap)
            }
            parts: dict[str, Any] = {name: tensors[key] for name, key in names.items()}
            parts |= {name: bool(parts[name]) for name in ("curved", "cut")}
            maps.append(RTOMap(**parts))
        return cls(tuple(maps), shares)
