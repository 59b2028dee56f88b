"""The factors that a problem file puts on a model's packages."""

import re

from torchsmc._core.errors import InputError, suggestion
from torchsmc.modflow.packages import COLUMNS
from torchsmc.modflow.reading import Source
from torchsmc.priors import LogNormalPrior
from torchsmc.problem.parameters import Parameter

_GROUPS = {
    "recharge": ("RCH",),
    "evapotranspiration": ("EVT",),
    "pumping": ("WEL",),
    "conductance": ("RIV", "DRN", "GHB"),
    "storage": ("SS", "SY"),
    "specific_storage": ("SS",),
    "specific_yield": ("SY",),
}


class Factor(Parameter):
    """An unknown factor around 1 on some of a model's inputs, its `targets`."""

    def __init__(self, key: str, log_std: float, targets: list[int]) -> None:
        name = re.sub(r"\W|^(?=\d)", "_", key.lower()) + "_factor"
        super().__init__(name, LogNormalPrior(1.0, log_std))
        self.targets = targets


def factors_of(source: Source, given: dict[str, float]) -> list[Factor]:
    """From `modflow.factors`, which has the standard deviation of each one's logarithm."""
    # The two kinds of storage follow the packages.
    targets = [(p.kind, p.name) for p in source.packages]
    stores = source.sto is not None and not all(step.steady for step in source.model.steps)
    targets += [(kind, kind) if stores else ("", "") for kind in ("SS", "SY")]
    scalable, factors = {*COLUMNS, "SS", "SY"} - {"CHD"}, list[Factor]()
    for key, std in given.items():
        wanted = _GROUPS.get(key.lower(), (key.upper(),))
        chosen = [
            n for n, pair in enumerate(targets) if pair[0] in scalable and {*pair} & {*wanted}
        ]
        if not chosen:
            there = [g for g, kinds in _GROUPS.items() if any(kind in kinds for kind, _ in targets)]
            there += [name.lower() for kind, name in targets[:-2] if kind in scalable]
            raise InputError(
                f"modflow.factors: the model has no {key[:60]!r}. {suggestion(key, there)}"
            )
        for number in chosen:
            if any(number in factor.targets for factor in factors):
                raise InputError(f"modflow.factors: {targets[number][1]} has two; keep one.")
            if (
                number < len(source.packages)
                and {"TS6", "TAS6"} & source.packages[number].options.keys()
            ):
                raise InputError(
                    f"modflow.factors: {targets[number][1]} has time series, so it takes none."
                )
        factors.append(Factor(key, std, chosen))
    return factors
