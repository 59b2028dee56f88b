"""The factors that a problem file puts on a model's packages, and how they become the twin's θ."""

import re
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsmc._core.errors import InputError, suggestion
from torchsmc._core.tensors import Values
from torchsmc.flow.layered.model import Adjustment, Input
from torchsmc.flow.layered.packages.lists import ListPackage
from torchsmc.modflow.reading import Source
from torchsmc.priors import LogNormalPrior
from torchsmc.problem.parameters import FIELD, Parameter


class Factor(Parameter):
    """An unknown factor around 1 on some of a model's inputs, its `targets`."""

    def __init__(self, key: str, log_std: float, targets: list[Input]) -> None:
        name = re.sub(r"\W|^(?=\d)", "_", key.lower()) + "_factor"
        super().__init__(name, LogNormalPrior(1.0, log_std))
        self.targets = targets


def factors_of(source: Source, given: dict[str, float]) -> list[Factor]:
    """From `modflow.factors`, which has the standard deviation of each one's logarithm."""
    transient, factors = not all(step.steady for step in source.model.steps), list[Factor]()
    # Each input's names: its groups, and then its package's kind and name, or else its own.
    names = {
        (package.number, name): [
            *each.groups,
            *([file.kind, file.name] if listed else [name.upper()]),
        ]
        for file, package in zip(source.inputs, source.packages, strict=True)
        if (listed := isinstance(package, ListPackage)) or (transient and file.kind == "STO")
        for name, each in package.inputs.items()
        if file.model == source.files.name and not each.offset
    }
    for key, log_std in given.items():
        targets = [target for target in names if key.lower() in map(str.lower, names[target])]
        if not targets:
            there = dict.fromkeys(name.lower() for each in names.values() for name in each)
            raise InputError(
                f"modflow.factors: the model has no {key[:60]!r}. {suggestion(key, there)}"
            )
        for target in targets:
            if any(target in factor.targets for factor in factors):
                raise InputError(f"modflow.factors: {names[target][-1]} has two; keep one.")
            if "TAS6" in source.inputs[target[0]].options:
                raise InputError(
                    f"modflow.factors: {names[target][-1]} has series of arrays, so it takes none."
                )
        factors.append(Factor(key, log_std, targets))
    return factors


class Wiring:
    """θ is ln K in the cells, and then the logarithm of each of the `factors`.

    Attributes:
        model: The source's, with the changes that θ makes.
    """

    def __init__(self, source: Source, factors: list[Factor]) -> None:
        self.names, model = [factor.name for factor in factors], source.model
        cell_places, adjustments = {}, {}
        for place, factor in enumerate(factors, model.size):
            for number, name in factor.targets:
                if source.packages[number].inputs[name].block == "GRIDDATA":
                    cell_places[name] = np.full(model.size, place)
                else:
                    adjustments[number, name] = on_every_row(source, (number, name), place)
        self.model = replace(model, cell_places=cell_places, adjustments=adjustments)

    def parts(self, values: Values) -> list[Tensor]:
        """θ in parts, each `[batch, any]`."""
        return [values[FIELD], *(values[name].log()[:, None] for name in self.names)]

    def theta(self, values: Values) -> Tensor:
        """`[batch, any]`."""
        return torch.cat(self.parts(values), 1)


def on_every_row(source: Source, target: Input, place: int) -> Adjustment:
    """One entry of θ changes all of an input, but never to what MODFLOW would refuse."""
    package, name = source.packages[target[0]], target[1]
    firsts = [when for when in source.whens if when.first]

    def places(period: int) -> np.ndarray:
        return np.full((1, len(package.rows(name, period)["cell"])), place)

    def bounds(period: int) -> tuple[np.ndarray, np.ndarray]:
        high, least = np.full(places(period).shape[1], np.inf), package.least(name, firsts[period])
        if package.inputs[name].offset:
            own = package.file.numbers(package.rows(name, period)[name], firsts[period])
            return np.minimum(least, own), high
        return -high, high

    return Adjustment(places, package.inputs[name].offset, bounds)
