"""What is unknown of a model: ln K, and the factors that the user asks for."""

import math
import re
from dataclasses import replace

import numpy as np

from torchsmc._core.errors import InputError, suggestion
from torchsmc.inputs.schema import FieldSettings, Unknown
from torchsmc.modflow.field import LayeredField
from torchsmc.modflow.packages import COLUMNS
from torchsmc.modflow.reading import Source
from torchsmc.priors import GaussianPrior, LogNormalPrior
from torchsmc.site.model import SitePrior
from torchsmc.site.unknowns import Unknowns

LEVEL = "mean_log_conductivity"
_GROUPS = {
    "recharge": ("RCH",),
    "evapotranspiration": ("EVT",),
    "pumping": ("WEL",),
    "conductance": ("RIV", "DRN", "GHB"),
    "storage": ("SS", "SY"),
    "specific_storage": ("SS",),
    "specific_yield": ("SY",),
}
_CORRELATION = 0.5


class ModelUnknowns(Unknowns):
    """`factors` gives the standard deviation of each one's logarithm.

    Attributes:
        factors: Their names among the values.
        model: The source's, with those factors on it.
    """

    def __init__(self, source: Source, factors: dict[str, float]) -> None:
        super().__init__()
        self.source, self.factors = source, list[str]()
        # The two kinds of storage follow the packages.
        targets = [(p.kind, p.name) for p in source.packages]
        stores = source.sto is not None and not all(step.steady for step in source.model.steps)
        targets += [(kind, kind) if stores else ("", "") for kind in ("SS", "SY")]
        scalable = {*COLUMNS, "SS", "SY"} - {"CHD"}
        numbers = [-1] * len(targets)
        for key, std in factors.items():
            wanted = _GROUPS.get(key.lower(), (key.upper(),))
            own = [
                n for n, pair in enumerate(targets) if pair[0] in scalable and {*pair} & {*wanted}
            ]
            if not own:
                there = [
                    g for g, kinds in _GROUPS.items() if any(kind in kinds for kind, _ in targets)
                ]
                there += [name.lower() for kind, name in targets[:-2] if kind in scalable]
                raise InputError(
                    f"modflow.factors: the model has no {key[:60]!r}. {suggestion(key, there)}"
                )
            for number in own:
                if numbers[number] >= 0:
                    raise InputError(f"modflow.factors: {targets[number][1]} has two; keep one.")
                if (
                    number < len(source.packages)
                    and {"TS6", "TAS6"} & source.packages[number].options.keys()
                ):
                    raise InputError(
                        f"modflow.factors: {targets[number][1]} has time series, so it takes none."
                    )
                numbers[number] = len(self.factors)
            self.factors.append(re.sub(r"\W|^(?=\d)", "_", key.lower()) + "_factor")
            self.unknowns[self.factors[-1]] = LogNormalPrior(1.0, std)
        on_storage = (numbers[-2], numbers[-1])
        self.model = replace(source.model, factors=tuple(numbers[:-2]), storage_factors=on_storage)

    def field(self, given: FieldSettings) -> LayeredField:
        """With what `[prior]` does not say filled in."""
        layout, mean = self.source.layout, given.mean
        if isinstance(given.length, str | Unknown):
            raise InputError("prior.length must be a number for a MODFLOW model.")
        own = np.log(layout.active(self.source.arrays["k"]))
        if isinstance(mean, Unknown):
            self.unknowns[LEVEL] = GaussianPrior(mean.mean, mean.std**2)
        centre = (
            own if mean is None else np.full(len(own), 0.0 if isinstance(mean, Unknown) else mean)
        )
        area = layout.area[np.unique(layout.columns, return_index=True)[1]].sum()
        length, correlation = given.length or math.sqrt(area) / 3, given.layer_correlation
        std = 1.0 if given.std is None else self.positive("std", given.std, 1.0, 0.5)
        assumed = {
            "the model's own K as the prior's mean": mean is None,
            "a standard deviation of 1 for ln K": given.std is None,
            f"a correlation length of {length:.4g}": given.length is None,
            f"a correlation of {_CORRELATION} between neighbouring layers": correlation is None
            and np.ptp(layout.layers) > 0,
        }
        for text in filter(assumed.get, assumed):
            self.assume(text)
        shape = (
            length,
            given.smoothness or 1.0,
            _CORRELATION if correlation is None else correlation,
        )
        return LayeredField(layout, centre, 1.0 if isinstance(std, str) else std, *shape)

    def prior(self, field: LayeredField) -> SitePrior:
        """Once every unknown has been met."""
        return SitePrior({**self.unknowns, "u": field}, False, LEVEL)
