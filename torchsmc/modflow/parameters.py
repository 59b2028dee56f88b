"""The factors that a problem file puts on a model's packages."""

import re

from torchsmc._core.errors import InputError, suggestion
from torchsmc.flow.layered.model import Input
from torchsmc.modflow.reading import Source
from torchsmc.priors import LogNormalPrior
from torchsmc.problem.parameters import Parameter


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
        (number, name): [
            *groups,
            *([file.kind, file.name] if file.twin.columns else [name.upper()]),
        ]
        for number, file in enumerate(source.packages)
        for name, groups in file.twin.groups.items()
        if file.twin.columns or transient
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
            if {"TS6", "TAS6"} & source.packages[target[0]].options.keys():
                raise InputError(
                    f"modflow.factors: {names[target][-1]} has time series, so it takes none."
                )
        factors.append(Factor(key, log_std, targets))
    return factors
