"""`train_for`: a network that is trained once, over the prior, for any data at the same places."""

import json
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from torchsmc._core import draws
from torchsmc._core.atomic import replacing, writable_folder
from torchsmc._core.devices import check_memory, resolve_device
from torchsmc._core.errors import InputError, whole
from torchsmc._core.identity import Near, changes
from torchsmc._core.tensors import CPU, packed, plain_modes, unpacked
from torchsmc._core.tuning import TUNING
from torchsmc.likelihoods import Likelihood
from torchsmc.multifidelity.learner import FEWEST, OVER_THE_PRIOR, Learner
from torchsmc.multifidelity.solutions import WithSolutions
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.priors import Prior
from torchsmc.smc.target import Target, block_rows

#: The settings that a saved training lists, in its order.
_SETTINGS = ("samples", "epochs", "seed", "the prior's dimension")
#: A resumed training solves its first draws again, to see that the model is the same. They may
#: differ from the saved ones by this share, as another device's rounding may make them.
_RELATIVE_TOLERANCE = 1e-3
#: They may also differ by this much, for where the cheap model lacks nothing but rounding.
_ABSOLUTE_TOLERANCE = 1e-6


def train_for(
    prior: Prior,
    likelihood: Likelihood,
    cheap: Surrogate | None = None,
    *,
    samples: int = 2000,
    epochs: int = 30,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool | Callable[[str], None] = False,
    checkpoint: str | PathLike[str] | None = None,
) -> Surrogate:
    """Train a network over the prior, and return a `Surrogate` for any data at the same places.

    With a `cheap` model it learns what that lacks, and else the predictions themselves, with
    the whole solutions if a `PointValues` reads those. A run takes the data and the noise from its
    own likelihood, checks with a few exact solves that the network helps, and has it go on
    learning. The result's `correction` is the network, which `surrogates.save` writes. Its
    `description["errors"]` has the length of the error on held-out draws, in units of the noise:
    `uncorrected` and `corrected`.

    Args:
        prior: A field on a grid, or a `JointPrior` with one named `u`.
        likelihood: A `GaussianLikelihood` of the exact model. Its data have no part in the
            training.
        cheap: A `Surrogate` with a `GaussianLikelihood`; or one with only the data's `points`.
        samples, epochs: How many draws to solve exactly, and how many passes to make over them.
        seed: The source of all randomness: the draws, the first weights and the batches.
        device: `"cpu"` (the default), `"cuda"`, or `"auto"` for CUDA if there is one.
        progress: Whether to report on standard error; or a function that takes each line.
        checkpoint: A file to save the training to, and to resume it from.
    """
    from surrogates.correction import Passes

    if cheap is not None and not isinstance(cheap, Surrogate):
        cheap = Surrogate(cheap)
    cheap, place = replace(cheap or Surrogate(), learn=True), resolve_device(device)
    learner, count = Learner(prior, likelihood, cheap), whole("samples", samples, FEWEST)
    log: Any = (
        progress if callable(progress) else partial(print, file=sys.stderr) if progress else len
    )
    check_memory(count, prior.dim, place, torch.float64)
    # The CPU draws the fields, so that a training can go on on the other kind of device.
    generator = draws.seeded(torch.Generator(CPU), seed)
    with plain_modes():
        points = draws.normal((count, prior.dim), generator, torch.float64).to(place)
        solve = _solver_for(learner, cheap, place)
        settings = [count, whole("epochs", epochs, 1), seed, prior.dim]
        saved = _SavedTraining(checkpoint, settings, *solve(points[: TUNING.check_points]))
        solves_per_save = math.ceil(TUNING.overhead_share * count)  # An interruption loses no more.
        while len(saved.lacks) < count:
            next_points = points[len(saved.lacks) :][:solves_per_save]
            saved.add(*solve(next_points))
            saved.write()
            log(f"solved {len(saved.lacks):,} of {count:,} fields")
        learner.restore(saved.tensors)
        if learner.network is not None and not learner.may_have_places(learner.network.fractions):
            raise InputError(
                f"{checkpoint} is the training for data at other places. Give the points that it "
                "began with, or remove it."
            )

        def after_each(network: Any, losses: list[tuple[float, float]]) -> None:
            learner.network, saved.losses = network, losses
            saved.write(learner.tensors())
            log(f"epoch {len(losses)} of {epochs}: held-out error {losses[-1][1]:.3g} × the noise")

        options = {"epochs": epochs, "passes": Passes(saved.losses, after_each)}
        losses = learner.learn(points, saved.lacks, seed, saved.solutions, **options)
    if learner.network is None or not losses:
        raise InputError(f"Fewer than {FEWEST} fields were solved, which is too few to learn from.")
    learner.network.description |= {
        OVER_THE_PRIOR: True,
        "solves": count,
        "losses": json.loads(json.dumps(losses)),
    }
    return replace(cheap, correction=learner.network)


def _solver_for(
    learner: Learner, cheap: Surrogate, device: torch.device
) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """A function from coordinates to what there is to learn at them, or NaN where a solve fails.

    That is the exact predictions less the cheap ones, if there are any; and otherwise also the
    whole solutions, if the model shows them. The data's places are then noted in the `learner`.
    """
    exact = Target(learner.prior, learner.likelihood, block_rows(learner.prior.dim, device))
    solver, prior = WithSolutions(exact, learner), cheap.prior or learner.prior
    rows = block_rows(prior.dim, device)
    guide = None if cheap.likelihood is None else Target(prior, cheap.likelihood, rows)

    def solve(points: Tensor) -> tuple[Tensor, Tensor]:
        if guide:
            guess = guide.evaluate(points[:, : prior.dim]).predictions
            return exact.evaluate(points).predictions - guess, points[:, :0, None].float()
        _, _, predictions, notes = solver.evaluate(points).tensors()
        places, solutions = solver.parts(notes)
        if not learner.fractions.isfinite().all():
            learner.fractions = places.cpu()
        return predictions, solutions.float()

    return solve


class _SavedTraining:
    """A training so far, which is read from the file at `path` if that exists.

    A file is refused unless it has the same `settings`, and its first solves are those `lacks`.

    Attributes:
        lacks: What the cheap model lacks at each draw that has been solved, `[n, m]`.
        solutions: The whole solution at each of those, if there is no cheap model; NaN if unknown.
        tensors: The file's tensors, which hold the network once it has had an epoch.
        losses: Each finished epoch's loss in training and held out.
    """

    def __init__(
        self,
        path: str | PathLike[str] | None,
        settings: list[int],
        lacks: Tensor,
        solutions: Tensor,
    ) -> None:
        self.path, self.settings, self.lacks = Path(path) if path else None, settings, lacks
        self.solutions = solutions
        self.tensors: dict[str, Tensor] = {}
        self.losses: list[tuple[float, float]] = []
        if not (self.path and self.path.exists()):
            return
        try:
            self.tensors = safetensors.torch.load(self.path.read_bytes())
            facts, stored = unpacked(self.tensors["training"]), self.tensors["lacks"].to(lacks)
        except (OSError, KeyError, safetensors.SafetensorError) as error:
            raise InputError(f"{path} is damaged, or is no saved training. Remove it.") from error
        near = Near(lacks, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE)
        old, new = (dict(zip(_SETTINGS, s, strict=True)) for s in (facts["settings"], settings))
        if changed := changes(old, new) or changes(
            {"model": stored[: len(lacks)]}, {"model": near}
        ):
            raise InputError(
                f"{path} is the training of another model, or with other settings: "
                f"{'; '.join(changed)}."
            )
        self.lacks, self.losses = stored, [tuple(pair) for pair in facts["losses"]]
        unknown = solutions.new_full((len(stored), *solutions.shape[1:]), math.nan)
        self.solutions = self.tensors.get("solutions", unknown).to(solutions)

    def add(self, lacks: Tensor, solutions: Tensor) -> None:
        """Keep some further solves."""
        self.lacks = torch.cat([self.lacks, lacks])
        self.solutions = torch.cat([self.solutions, solutions])

    def write(self, network: dict[str, Tensor] | None = None) -> None:
        """Replace the file, if there is a path, by the solves, the losses and the `network`."""
        if self.path:
            writable_folder(self.path.parent)
            facts = packed({"version": 1, "settings": self.settings, "losses": self.losses})
            tensors = {"training": facts, "lacks": self.lacks, **(network or {})}
            if self.solutions.isfinite().any():
                tensors["solutions"] = self.solutions
            with replacing(self.path) as temporary:
                temporary.write_bytes(
                    safetensors.torch.save({n: t.cpu().contiguous() for n, t in tensors.items()})
                )
