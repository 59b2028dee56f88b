"""The units of a result's maps, as the CF conventions write them."""

from torchsmc.groundwater.problem_file.plane import Plane
from torchsmc.tables.unit_names import symbol
from torchsmc.tables.units import Units


def map_units(plane: Plane, units: Units) -> tuple[str, str]:
    """UDUNITS's names for the units of the places and of the heads; empty if one is not known."""

    def written(name: str | None) -> str:
        return "US_survey_foot" if name == "survey_foot" else symbol(name) if name else ""

    return written(plane.unit or units.place), written(units.head)
