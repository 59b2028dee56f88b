"""The packages that add no term of their own to the twin's equations."""

from torchsmc.flow.layered.packages.base import Package


class Discretisation(Package):
    """The grid, from which the cells and their faces are made."""

    kinds, exact, parsed = ("DIS", "DISV", "DISU"), True, True
    options = "LENGTH_UNITS NOGRB GRB6 XORIGIN YORIGIN ANGROT CRS NCF6 VERTICAL_OFFSET_TOLERANCE"


class NodePropertyFlow(Package):
    """The conductivities, and the laws of the flow through the faces."""

    kinds, exact, parsed = ("NPF",), True, True
    arrays = ("icelltype", "k", "k22", "k33", "angle1", "angle2", "angle3", "wetdry")
    options = (
        "ALTERNATIVE_CELL_AVERAGING THICKSTRT VARIABLECV PERCHED K22OVERK K33OVERK "
        "SAVE_SPECIFIC_DISCHARGE SAVE_SATURATION"
    )


class InitialConditions(Package):
    """The starting heads."""

    kinds, arrays, exact, parsed = ("IC",), ("strt",), True, True


class Output(Package):
    """What MODFLOW writes."""

    kinds = ("OC", "OBS")

    def lacking(self) -> list[str]:
        """Nothing, for it changes no head."""
        return []


class LeftToModflow(Package):
    """The twin has no stand-in for these, but MODFLOW's flows through them can be data."""

    kinds, has_flows = ("MAW", "UZF"), True
