"""What streams, lakes and multi-aquifer wells have in common: numbered features with settings."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from torchsmc.groundwater.modflow.twin.packages.base import (
    Package,
    PackageContext,
    PackageFile,
    Table,
    When,
)
from torchsmc.groundwater.modflow.twin.readout import Gauge
from torchsmc.groundwater.modflow.twin.terms import EXCHANGE, SpecifiedHead, Term


class FeaturePackage(Package):
    """A package of numbered features, such as reaches, lakes or wells.

    A line of its PERIOD blocks sets one thing of one feature, which holds until a later line sets
    it.

    Attributes:
        columns: The columns of its PACKAGEDATA, after the feature's number.
        settings: The keywords of the PERIOD blocks that the twin has.
        data: The PACKAGEDATA, in the order of the features' numbers.
        features: The features' numbers, counted from 0.
    """

    columns: ClassVar[tuple[str, ...]] = ()
    settings: ClassVar[str] = ""
    has_flows = routes = True

    def __init__(self, file: PackageFile, context: PackageContext) -> None:
        super().__init__(file, context)
        self.data = file.table("PACKAGEDATA", ("number", *self.columns))
        self.features = np.arange(len(self.data["number"]))
        self._settings: dict[int, dict[str, dict[int, list[str]]]] = {-1: {}}
        held = self._settings[-1]
        for period in file.periods:
            held = self._settings[period] = {key: dict(given) for key, given in held.items()}
            for number, keyword, *rest in file.lines("PERIOD", period):
                if (keyword := keyword.upper()) in ("DIVERSION", "AUXILIARY"):
                    keyword = f"{keyword} {rest.pop(0)}"
                held.setdefault(keyword, {})[int(number) - 1] = rest
        self._keywords = {keyword.split()[0] for keyword in held}

    def lacking(self) -> list[str]:
        """The options, blocks and PERIOD keywords of this package that the twin lacks."""
        unknown = self._keywords - {"STATUS", "AUXILIARY", *self.settings.split()}
        return super().lacking() + [f"{name} in {self.file.kind}" for name in sorted(unknown)]

    def given(self, keyword: str, period: int) -> dict[int, list[str]]:
        """The words after a `keyword`, for each feature that has been given it by that `period`."""
        return self._settings[max(p for p in self._settings if p <= period)].get(keyword, {})

    def words(self, keyword: str, period: int, default: Any, place: int = 0) -> np.ndarray:
        """The word at `place` after a `keyword`, for each feature, as it holds in a `period`.

        A feature without one has the `default`, which is one value or an array with one for each.
        """
        by_feature = np.array(
            np.broadcast_to(default, np.shape(default) or len(self.features)), object
        )
        for number, words in self.given(keyword, period).items():
            by_feature[number] = words[place]
        return by_feature

    def setting(self, keyword: str, when: When, default: Any = 0.0, place: int = 0) -> np.ndarray:
        """The number at `place` after a `keyword` in the step `when`, or `default`, by feature."""
        return self.file.numbers(self.words(keyword, when.period, default, place), when)

    def status(self, period: int) -> np.ndarray:
        """Each feature's STATUS in a `period`, in capitals. By default it is ACTIVE."""
        return np.char.upper(self.words("STATUS", period, "ACTIVE").astype(str))

    def why_inactive(self, noun: str, features: np.ndarray, period: int) -> str:
        """A phrase such as "lake 2 is INACTIVE", if any of the `features` is in that `period`."""
        inactive = features[self.status(period)[features] == "INACTIVE"]
        return f"{noun} {inactive[0] + 1} is INACTIVE" if len(inactive) else ""

    def held(self, nodes: np.ndarray, status: np.ndarray, level: np.ndarray) -> Term:
        """A term that holds CONSTANT features at their `level`, and INACTIVE ones as they were."""
        constant = status == "CONSTANT"
        reading = self.reading("constant", np.where(constant, self.features, -1))
        condition = SpecifiedHead(np.where(constant, level, np.nan))
        return Term(condition, [np.where(status == "ACTIVE", -1, nodes)], (), [reading])

    def owners(self, kind: str) -> np.ndarray:
        """The feature of each row of the readings of that kind."""
        return self.features

    def listed_as(self, rows: np.ndarray) -> np.ndarray:
        """The features of those `rows`, under whose numbers MODFLOW's budget lists their flows."""
        return self.owners(EXCHANGE)[rows]

    def with_names(self, table: Table, owners: np.ndarray) -> Table:
        """A list with the boundname of the feature that each row belongs to."""
        return {**table, "boundname": self.data["boundname"][owners]}

    def gauge(self, kind: str, identifiers: Sequence[str]) -> Gauge:
        """The gauge for an OBS line with a boundname, or a feature and perhaps a connection."""
        first, *rest = identifiers
        owners = self.owners(kind)
        if first.isdigit():
            rows = np.flatnonzero(owners == int(first) - 1)
            rows = (
                rows[int(rest[0]) - 1 :][:1] if rest and owners is self.owners(EXCHANGE) else rows
            )
        else:
            rows = np.flatnonzero(self.data["boundname"][owners] == first.upper())
        return super().gauge(kind, identifiers)._replace(rows=lambda _: rows)
