"""The network that learns what a surrogate lacks, as a function of the prior's coordinates."""

import copy
import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchsmc._core.errors import InputError
from torchsmc._core.grid import PointValues
from torchsmc._core.tensors import CPU, OwnPrecision, Values, as_floats, field_of, packed, unpacked
from torchsmc._core.tuning import TUNING
from torchsmc.likelihoods import GaussianLikelihood, Likelihood, shows_predictions
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.priors import JointPrior, Prior
from torchsmc.smc.target import block_rows

if TYPE_CHECKING:
    from surrogates import Correction

#: The fewest examples with which a training is defined: one to hold out, and two to give a scale.
FEWEST = 3
#: Places that differ by less than this share of the domain's side differ only by rounding.
_PLACE_TOLERANCE = 1e-6
#: The key that marks, in its description, a network that `train_for` made.
OVER_THE_PRIOR = "over the prior"


class Learner:
    """Holds and trains a surrogate's network, for a run's `prior` and exact `likelihood`.

    Attributes:
        network: The `Correction`. It is None until there has been something to learn from.
        learns: Whether the network is to be trained; otherwise it stays as it was given.
        alone: Whether there is no cheap model, so that the network is all of the surrogate.
        shape: That of the two-dimensional fields which the network reads.
        fractions: The data's places in those fields, as fractions of the sides; NaN if unknown.
    """

    def __init__(self, prior: Prior, likelihood: Likelihood, surrogate: Surrogate) -> None:
        field: Any = prior.parts.get("u") if isinstance(prior, JointPrior) else prior
        grid, cheap = getattr(field, "grid", None), surrogate.likelihood
        if grid is None:
            raise InputError(
                "A surrogate learns only from a field on a grid: the prior must be a "
                "FieldPrior, or a JointPrior with one named u."
            )
        likelihoods: list[Any] = [each for each in (likelihood, cheap) if each is not None]
        comparable = all(map(shows_predictions, likelihoods))
        if not comparable or len({len(each.data) for each in likelihoods}) > 1:
            raise InputError(
                "To learn, the likelihood and the surrogate must be GaussianLikelihoods of the "
                "same data."
            )
        assert isinstance(likelihood, GaussianLikelihood)
        self.prior, self.likelihood = prior, likelihood
        # A line is read as a strip, and a box as its slices side by side.
        self.shape = (grid.shape[0], max(math.prod(grid.shape[1:]), 2))
        self.learns = surrogate.learn
        self.alone = cheap is None
        self._on_grid = getattr(field, "on_grid", None)
        low, high = torch.tensor(grid.bounds, dtype=torch.float64, device=CPU).T
        places = _places(surrogate.points, likelihoods, len(likelihood.data), grid.ndim)
        fractions = (places - low) / (high - low)
        if grid.ndim == 3:
            x, y, z = fractions.T
            slices = (y * grid.cells[1]).round() * grid.shape[2] + z * grid.cells[2]
            fractions = torch.stack([x, slices / (self.shape[1] - 1)], 1)
        self.fractions = fractions.expand(-1, 2).contiguous()
        self.network: Correction | None = copy.deepcopy(surrogate.correction)
        if self.network is not None:
            self._check(self.network)

    def _check(self, network: Any) -> None:
        """Refuse a given `network` that was learnt for another problem, and say what differs."""
        if not hasattr(network, "fractions"):
            raise InputError(
                f"correction must be what a run has learnt, not a {type(network).__name__}."
            )
        matches = {
            "grid": tuple(network.typical.shape) == self.shape,
            "places of the data": self.may_have_places(network.fractions),
            "unknown numbers": network.of_numbers.shape[1]
            == self._inputs(self.prior.sample(1))[1].shape[1],
            "cheap model": network.description.get("alone", False) == self.alone,
        }
        if differences := [name for name, same in matches.items() if not same]:
            raise InputError(
                f"The correction was learnt for a problem with other {' and '.join(differences)}. "
                "Learn a new one."
            )

    def may_have_places(self, fractions: Tensor) -> bool:
        """Whether the data may lie at those `fractions` `[m, 2]`. An unknown place fits any."""
        if fractions.shape != self.fractions.shape:
            return False
        return not ((fractions.cpu() - self.fractions).abs() > _PLACE_TOLERANCE).any()

    @property
    def corrects(self) -> bool:
        """Whether there is a network, and a cheap model for it to correct."""
        return self.network is not None and not self.alone

    @property
    def over_the_prior(self) -> bool:
        """Whether the network was trained for any data, and so not for this run's."""
        return self.network is not None and bool(self.network.description.get(OVER_THE_PRIOR))

    @property
    def max_examples(self) -> int:
        """How many examples a training takes at most, so that their fields fit a working array."""
        return max(TUNING.array_numbers // math.prod(self.shape), TUNING.surrogate_training_solves)

    def add_bias(self, bias: Tensor) -> None:
        """Add `bias` `[m]` to the network's output. A copy is changed, so the user's is not."""
        assert self.network is not None
        self.network = copy.deepcopy(self.network)
        self.network.of_targets[0] += bias.to(self.network.of_targets)

    def _inputs(self, values: Values) -> tuple[Tensor, Tensor]:
        """The prior's `values` as the network reads them: fields, and other numbers `[n, q]`."""
        field = field_of(values)
        others = (
            [part.reshape(len(part), -1) for name, part in values.items() if name != "u"]
            if isinstance(values, dict)
            else []
        )
        numbers = torch.cat([field.new_empty(len(field), 0), *others], 1)
        field = self._on_grid(field) if field.ndim == 2 and self._on_grid else field
        return field.reshape(len(field), self.shape[0], -1).expand(-1, *self.shape), numbers

    def predict(self, values: Values) -> Tensor:
        """The network's output `[batch, m]` for the prior's `values`. It has no gradient."""
        assert self.network is not None
        with torch.no_grad():
            return self.network(*self._inputs(values))

    def _pieces(self, points: Tensor) -> tuple[Tensor, ...]:
        """The `points` in batches that are small enough for their fields to be built at once."""
        return points.split(block_rows(math.prod(self.shape), points.device))

    def lack(self, points: Tensor) -> Tensor:
        """What the network would add to the cheap predictions at `points` `[n, dim]`, `[n, m]`."""
        return torch.cat(
            [self.predict(self.prior(piece)) for piece in self._pieces(points)]
        ).double()

    def learn(
        self, points: Tensor, lacks: Tensor, seed: int, **options: Any
    ) -> list[tuple[float, float]]:
        """Train the network to give the `lacks` `[n, m]` at the `points` `[n, dim]`.

        Examples that are not finite are left out. A copy is trained, since a saved state may refer
        to the present network. The `options` go to `Correction.fit`.

        Returns:
            Each epoch's loss in training and held out; nothing if there were too few examples.
        """
        from surrogates.correction import Examples

        if (finite := lacks.isfinite().all(1)).sum() < FEWEST:
            return []
        seed %= 2**32  # The CPU's generator reads only 32 bits.
        inputs = (self._inputs(self.prior(piece)) for piece in self._pieces(points[finite]))
        in_float32 = ((fields.float(), numbers) for fields, numbers in inputs)
        fields, numbers = map(torch.cat, zip(*in_float32, strict=True))
        leading = points[finite][: TUNING.few_points]
        noise_levels = self.likelihood.noise_levels(self.prior(leading), lacks[: len(leading)])
        noise = noise_levels.expand(len(leading), -1).mean(0)
        network = copy.deepcopy(self.network) or self._new(numbers.shape[1], seed)
        losses = network.fit(Examples(fields, numbers, lacks[finite]), noise, seed, **options)
        self.network = network
        return losses

    def _new(self, numbers: int, seed: int) -> "Correction":
        """An untrained network for the field and that many other unknown `numbers`."""
        import surrogates

        network = surrogates.Correction(self.shape, self.fractions, numbers, seed=seed)
        network.description["alone"] = self.alone
        return network

    def tensors(self) -> dict[str, Tensor]:
        """The network's weights and description, as a saved run or a saved training keeps them."""
        from surrogates.storage import tensors_of

        if self.network is None:
            return {}
        tensors = tensors_of(self.network) | {"description": packed(self.network.description)}
        return {f"network.{name}": tensor for name, tensor in tensors.items()}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Take up the network in the saved `tensors`, if they hold one, with its data's places."""
        from surrogates.storage import fill

        if "network.description" in tensors:
            network = self.network or self._new(tensors["network.of_numbers"].shape[1], 0)
            network.description = unpacked(tensors["network.description"])
            names = (name for name in tensors if name.startswith("network."))
            fill(network, {name.removeprefix("network."): tensors[name] for name in names})
            self.network = network.requires_grad_(False)

    def as_likelihood(self, model: Any = None) -> GaussianLikelihood:
        """The run's likelihood with another `model` in place of its own: by default the network."""
        likelihood = copy.copy(self.likelihood)
        modules = likelihood._modules
        likelihood._modules = {name: part for name, part in modules.items() if name != "model"}
        likelihood.model, likelihood._precision = model or self.predict, OwnPrecision()
        likelihood._complex = likelihood._complex and model is not None
        return likelihood


def _places(given: Any, likelihoods: list[Any], count: int, ndim: int) -> Tensor:
    """Where the data are, `[count, ndim]`: as `given`, or as a model's `PointValues` has them.

    They are NaN if neither says.
    """
    if given is not None:
        if (points := as_floats(given, "points").to(CPU, torch.float64)).shape != (count, ndim):
            raise InputError(f"points must have shape [{count}, {ndim}], not {list(points.shape)}.")
        return points
    parts = (part for each in likelihoods if isinstance(each, nn.Module) for part in each.modules())
    candidates = (
        part.points
        for part in parts
        if isinstance(part, PointValues) and part.points.shape == (count, ndim)
    )
    return next(candidates, torch.full((count, ndim), torch.nan)).to(CPU, torch.float64)
