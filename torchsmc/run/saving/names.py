"""The names under which `posterior.nc` holds a user's forecasts and maps."""

#: The axis of the two ends of a range.
ENDS = "end_of_range"
#: The axes of the groups that hold forecasts.
_AXES = ("chain", "draw", ENDS)


def can_be_stored(name: str) -> bool:
    """Whether netCDF can hold a forecast under that `name`. To HDF5, a name is a path."""
    is_path = "/" in name or not name.strip(". ")
    return name.isprintable() and not (is_path or name in _AXES or name.startswith("_nc4_"))


def map_variable(name: str) -> str:
    """The variable that holds the map with that `name`."""
    return name.replace(",", "").replace(" ", "_").replace("/", "_")
