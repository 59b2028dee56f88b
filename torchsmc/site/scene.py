"""What a site's report shows beside the posterior, labelled as the user's tables are."""

import numpy as np

from torchsmc.problem.scene import Scene
from torchsmc.site.geometry import strands
from torchsmc.site.lattice import Lattice
from torchsmc.site.records import Records


def scene_of(records: Records, lattice: Lattice) -> Scene:
    """See the module."""
    table, units, nowhere = records.tables[0][0].table, records.units, np.empty((0, 2))
    heads, probes, pumping = records.heads, records.probes, records.pumping

    def label(role: str, fallback: str, kind: str) -> str:
        """The column's own title, unless its numbers have been converted."""
        titled = role in table.places and not table.title(role).startswith("column ")
        projected = kind == "place" and records.projected
        same = titled and not projected and units.of_column(table, role, kind) == 1
        return table.title(role) if same else fallback + units.label(kind)

    return Scene(
        title=records.document.path.name,
        grid=lattice.grid,
        field_label=f"log-transmissivity ln T{units.label('transmissivity')}",
        data_label=label("value", "head", "head"),
        axis_labels=(label("x", "x", "place"), label("y", "y", "place")),
        points=heads.points if heads else nowhere,
        names=heads.wells if heads else [],
        probes=probes.points if probes else nowhere,
        pumps=np.concatenate(
            [records.pumps, pumping.points[pumping.pumped] if pumping else nowhere]
        ),
        piezometers=np.delete(pumping.points, pumping.pumped, 0) if pumping else nowhere,
        outline=[ring for _, ring in strands([records.outline])] if records.outline else [],
        lines=[
            (line.kind, part)
            for _, line, layer in records.lines
            for _, part in strands(layer.shapes)
        ],
    )
