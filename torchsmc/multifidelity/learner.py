"""The network that learns what a surrogate lacks, as a function of the prior's coordinates."""

import copy
import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchsmc._core.errors import InputError
from torchsmc._core.grid import Grid, PointValues
from torchsmc._core.tensors import CPU, OwnPrecision, Values, as_floats, field_of, packed, unpacked
from torchsmc._core.tuning import TUNING
from torchsmc.likelihoods import GaussianLikelihood, Likelihood, shows_predictions
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.priors import JointPrior, Prior
from torchsmc.smc.target import block_rows

if TYPE_CHECKING:
    from surrogates import Correction, Emulator

#: The fewest examples with which a training is defined: one to hold out, and two to give a scale.
FEWEST = 3
#: Places that differ by less than this share of the domain's side differ only by rounding.
_PLACE_TOLERANCE = 1e-6
#: The key that marks, in its description, a network that `train_for` made.
OVER_THE_PRIOR = "over the prior"


class Learner:
    """Holds and trains a surrogate's network, for a run's `prior` and exact `likelihood`.

    Attributes:
        network: A `Correction` or an `Emulator`; None until there has been something to learn.
        learns: Whether the network is to be trained; otherwise it stays as it was given.
        alone: Whether there is no cheap model, so that the network is all of the surrogate.
        shape: That of the two-dimensional fields which the network reads.
        fractions: The data's places in those fields, as fractions of the sides; NaN if unknown.
    """

    def __init__(
        self, prior: Prior, likelihood: Likelihood, surrogate: Surrogate, like: Tensor | None = None
    ) -> None:
        """The prior is tried on coordinates with the device and dtype of `like`."""
        field: Any = prior.parts.get("u") if isinstance(prior, JointPrior) else prior
        like = torch.empty(0, dtype=torch.float64, device=CPU) if like is None else like
        values, cheap = prior(like.new_zeros(1, prior.dim)), surrogate.likelihood
        own_grid = getattr(field, "grid", None)
        grid = own_grid if isinstance(own_grid, Grid) else _grid_of(values, [likelihood, cheap])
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
        if grid is not own_grid and ((fractions - 0.5).abs() > 0.5 + _PLACE_TOLERANCE).any():
            fractions = fractions * math.nan  # The domain is not the one that was assumed.
        if grid.ndim == 3:
            x, y, z = fractions.T
            slices = (y * grid.cells[1]).round() * grid.shape[2] + z * grid.cells[2]
            fractions = torch.stack([x, slices / (self.shape[1] - 1)], 1)
        self.fractions = fractions.expand(-1, 2).contiguous()
        self.network: Correction | Emulator | None = copy.deepcopy(surrogate.correction)
        if self.network is not None:
            self._check(self.network, values)

    def _check(self, network: Any, values: Values) -> None:
        """Refuse a given `network` that was learnt for another problem, and say what differs."""
        if not hasattr(network, "fractions"):
            raise InputError(
                f"correction must be what a run has learnt, not a {type(network).__name__}."
            )
        matches = {
            "grid": tuple(network.typical.shape) == self.shape,
            "places of the data": self.may_have_places(network.fractions),
            "unknown numbers": network.of_numbers.shape[1] == self.inputs(values)[1].shape[1],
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
        self.network.of_targets[0].view(-1, len(bias))[-1] += bias.to(self.network.of_targets)

    def inputs(self, values: Values) -> tuple[Tensor, Tensor]:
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
            return self.network(*self.inputs(values))

    def _pieces(self, points: Tensor) -> tuple[Tensor, ...]:
        """The `points` in batches that are small enough for their fields to be built at once."""
        return points.split(block_rows(math.prod(self.shape), points.device))

    def inputs_at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """What the network reads at `points` `[n, dim]`: fields in float32, and other numbers."""
        inputs = (self.inputs(self.prior(piece)) for piece in self._pieces(points))
        in_float32 = ((fields.float(), numbers) for fields, numbers in inputs)
        fields, numbers = map(torch.cat, zip(*in_float32, strict=True))
        return fields, numbers

    def noise_at(self, points: Tensor, like: Tensor) -> Tensor:
        """Each datum's mean noise `[m]` at some `points`, which have predictions `like` these."""
        leading = points[: TUNING.few_points]
        levels = self.likelihood.noise_levels(self.prior(leading), like[: len(leading)])
        return levels.expand(len(leading), -1).mean(0)

    @property
    def solution_nodes(self) -> int:
        """The nodes along each side of the grid on which an `Emulator` learns whole solutions."""
        from surrogates.emulator import cells_for

        return 2 * cells_for(self.shape)

    def resampled(self, solutions: Tensor) -> Tensor:
        """A model's `solutions` `[n, nx, ny]`, on the grid where an `Emulator` learns them."""
        from surrogates.emulator import solution_for

        return solution_for(self.shape, solutions)

    def lack(self, points: Tensor) -> Tensor:
        """What the network would add to the cheap predictions at `points` `[n, dim]`, `[n, m]`."""
        return torch.cat(
            [self.predict(self.prior(piece)) for piece in self._pieces(points)]
        ).double()

    def learn(
        self,
        points: Tensor,
        lacks: Tensor,
        seed: int,
        solutions: Tensor | None = None,
        **options: Any,
    ) -> list[tuple[float, float]]:
        """Train the network to give the `lacks` `[n, m]` at the `points` `[n, dim]`.

        Examples that are not finite are left out. A copy is trained, since a saved state may refer
        to the present network. An `Emulator` also learns any whole `solutions`. The `options` go
        to `Correction.fit`.

        Returns:
            Each epoch's loss in training and held out; nothing if there were too few examples.
        """
        from surrogates import Emulator
        from surrogates.correction import Examples

        if (finite := lacks.isfinite().all(1)).sum() < FEWEST:
            return []
        seed %= 2**32  # The CPU's generator reads only 32 bits.
        fields, numbers = self.inputs_at(points[finite])
        noise = self.noise_at(points[finite], lacks)
        network = copy.deepcopy(self.network) or self._new(numbers.shape[1], seed)
        if solutions is not None and isinstance(network, Emulator):
            options["solutions"] = solutions[finite].float()
        losses = network.fit(Examples(fields, numbers, lacks[finite]), noise, seed, **options)
        self.network = network
        return losses

    def _new(self, numbers: int, seed: int) -> "Correction | Emulator":
        """An untrained network for the field and that many other unknown `numbers`."""
        import surrogates

        kind = surrogates.Emulator if self.alone else surrogates.Correction
        network = kind(self.shape, self.fractions, numbers, seed=seed)
        network.description["alone"] = self.alone
        return network

    def new_emulator(
        self,
        inputs: tuple[Tensor, Tensor],
        targets: Tensor,
        solutions: Tensor,
        places: Tensor,
        noise: Tensor,
        seed: int,
    ) -> "Emulator":
        """An untrained network that is scaled to some `inputs`, `targets` and `solutions`.

        It reads the data at those `places` `[m, 2]`, unless they are known already.
        """
        from surrogates import Emulator
        from surrogates.correction import Examples

        fractions = self.fractions if self.fractions.isfinite().all() else places
        network = Emulator(
            self.shape, fractions, inputs[1].shape[1], targets.shape[1], seed % 2**32
        )
        network.to(targets.device).set_scalings(Examples(*inputs, targets), solutions, noise)
        network.description["alone"] = self.alone
        return network

    def tensors(self) -> dict[str, Tensor]:
        """The network's weights and description, as a saved run or a saved training keeps them."""
        return self.tensors_of(self.network)

    @staticmethod
    def tensors_of(network: Any) -> dict[str, Tensor]:
        """The weights and the description of any `network`; nothing for None."""
        from surrogates.storage import tensors_of

        if network is None:
            return {}
        tensors = tensors_of(network) | {"description": packed(network.description)}
        return {f"network.{name}": tensor for name, tensor in tensors.items()}

    def network_from(self, tensors: dict[str, Tensor]) -> Any:
        """The network in the saved `tensors`, with its data's places; None if they hold none."""
        from surrogates.storage import of_the_data

        if "network.description" not in tensors:
            return None
        own = {
            n.removeprefix("network."): t for n, t in tensors.items() if n.startswith("network.")
        }
        network = of_the_data(own, getattr(self.network, "architecture", None))
        network.description = unpacked(own["description"])
        return network

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Take up the network in the saved `tensors`, if they hold one."""
        self.network = self.network_from(tensors) or self.network

    def as_likelihood(self, model: Any = None) -> GaussianLikelihood:
        """The run's likelihood with another `model` in place of its own: by default the network."""
        likelihood = copy.copy(self.likelihood)
        modules = likelihood._modules
        likelihood._modules = {name: part for name, part in modules.items() if name != "model"}
        likelihood.model, likelihood._precision = model or self.predict, OwnPrecision()
        likelihood._complex = likelihood._complex and model is not None
        return likelihood


def _readers(likelihoods: list[Any]) -> list[PointValues]:
    """The `PointValues` that are parts of those `likelihoods`."""
    parts = (part for each in likelihoods if isinstance(each, nn.Module) for part in each.modules())
    return [part for part in parts if isinstance(part, PointValues)]


def _grid_of(values: Values, likelihoods: list[Any]) -> Grid:
    """The grid of a prior that names none, from some of its `values`.

    Its bounds are those of a model's `PointValues`, or else 0 and 1.
    """
    field = values.get("u") if isinstance(values, dict) else values
    shape = tuple(getattr(field, "shape", ()))[1:]
    readers = [each.grid for each in _readers(likelihoods) if each.grid.ndim == len(shape)]
    # A vector is a field only if a model reads it as one.
    on_a_line = any(grid.shape == shape for grid in readers)
    if not (on_a_line or (len(shape) in (2, 3) and min(shape) > 1)):
        raise InputError(
            "A surrogate learns only from a field on a grid: the prior's values must be "
            "[batch, nx, ny], or have such a part named u."
        )
    return Grid([nodes - 1 for nodes in shape], readers[0].bounds if readers else None)


def _places(given: Any, likelihoods: list[Any], count: int, ndim: int) -> Tensor:
    """Where the data are, `[count, ndim]`: as `given`, or as a model's `PointValues` has them.

    They are NaN if neither says.
    """
    if given is not None:
        if (points := as_floats(given, "points").to(CPU, torch.float64)).shape != (count, ndim):
            raise InputError(f"points must have shape [{count}, {ndim}], not {list(points.shape)}.")
        return points
    candidates = (
        each.points for each in _readers(likelihoods) if each.points.shape == (count, ndim)
    )
    return next(candidates, torch.full((count, ndim), torch.nan)).to(CPU, torch.float64)
