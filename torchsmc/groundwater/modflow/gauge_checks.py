"""Whether MODFLOW has a value for a gauge's readings, and whether the twin's is the same."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from torchsmc._core.errors import InputError, SolveError
from torchsmc.groundwater.modflow.checked_twin import CheckedTwin, difference
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.program import Program
from torchsmc.groundwater.modflow.twin.forward import Forward
from torchsmc.groundwater.modflow.twin.readout import Readout

#: The twin's reading of a flow, an area or a volume is MODFLOW's if within this share of it.
_ALLOWED_SHARE = 1e-3
#: A smaller difference than this, in the model's units, is left by either program's closure.
_NEGLIGIBLE = 1e-6


def refuse_without_value(source: Source, readout: Readout, names: Sequence[str]) -> None:
    """Raise `InputError` if a `readout` asks for an OBS line when MODFLOW writes no value for it.

    `names` has what a message calls each of its gauges.
    """
    steps, size = source.model.steps, source.model.size
    ends, _, steady, _, periods = map(np.array, zip(*steps, strict=True))
    shares = readout.shares(ends, steady, size).tocoo()
    asked = np.column_stack([readout.places[shares.col] - size, periods[(shares.row - 1).clip(0)]])
    for number, period in np.unique(asked[asked[:, 0] >= 0], axis=0).tolist():
        gauge = readout.gauges[number]
        if why := source.packages[gauge.package].why_no_value(gauge, period):
            raise InputError(
                f"{names[number]} has no value in period {period + 1}, because {why}. Leave out "
                "the times in that period, or change its line in the OBS file."
            )


def twin_differs(checked_twin: CheckedTwin, readout: Readout, of_levels: bool) -> bool:
    """Whether an exact twin's readings of some gauges differ from MODFLOW's at the prior's centre.

    This is for readings that have no noise to be judged by, as a forecast's. Those `of_levels`,
    such as a stage, are held to what a head is. If the model's checks are shortened, so is this.
    """
    program, checked = checked_twin.program, checked_twin.checked
    if program is None or checked_twin.why_modflow or checked_twin.keys.exact or not readout.gauges:
        return False
    if checked.shortened:
        program = Program(program.executable, checked, program.model, program.timeout)
        times = readout.times.clip(max=checked.whens[-1].end)
        readout = Readout(readout.places, times, readout.gauges)
    ours = Forward(checked_twin.simulation, readout)(checked_twin.centre[None])[0].numpy()
    share = _ALLOWED_SHARE * np.nan_to_num(np.abs(ours)).max() + _NEGLIGIBLE
    for closure in (0.0, checked_twin.allowed / 100):
        with suppress(SolveError):
            exact = program.answers(checked_twin.centre.numpy(), readout, closure)
            if difference(ours, exact) <= (checked_twin.allowed if of_levels else share):
                return False
    return True
