"""The twin and the program side by side: which of them is exact, and how far apart they are."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchsmc._core.errors import InputError, SolveError
from torchsmc._core.tensors import Values
from torchsmc.groundwater.modflow import solvers
from torchsmc.groundwater.modflow.companions import Companion
from torchsmc.groundwater.modflow.files.reading import Source
from torchsmc.groundwater.modflow.parameter_map import ParameterMap
from torchsmc.groundwater.modflow.program import Program, RefusalError
from torchsmc.groundwater.modflow.twin import model as layered
from torchsmc.groundwater.modflow.twin.forward import Forward
from torchsmc.groundwater.modflow.twin.readout import Readout
from torchsmc.groundwater.modflow.twin.simulation import Simulation
from torchsmc.groundwater.modflow.writing_check import WritingCheck
from torchsmc.groundwater.problem_file import schema

#: The twin is exact if no head differs from MODFLOW's by more than this share of the noise.
_ALLOWED_NOISE_SHARE = 0.02
#: The twin's iterations end with a step below this share of the noise. Newton's method then leaves
#: an error of the order of that step's square.
_TOLERANCE_NOISE_SHARE = 0.01
#: A check compares the end of every period, and at most this many other time steps.
_MAX_CHECKED_STEPS = 30
INSTALL = (
    'Install it, as with "micromamba install -c conda-forge modflow6", or give its path as '
    'executable = "…" under [modflow].'
)


def everywhere(source: Source, most: int = _MAX_CHECKED_STEPS) -> Readout:
    """A readout of every cell's head at each period's end, and at up to `most` other steps."""
    steps, cells = source.model.steps, source.model.size
    lasts = {step.period: n for n, step in enumerate(steps)}.values()
    ends = [steps[n].end for n in sorted({*lasts, *range(0, len(steps), -(-len(steps) // most))})]
    return Readout(np.tile(np.arange(cells), len(ends)), np.repeat(ends, cells))


def _periods_to_check(source: Source) -> int:
    """How many periods the checks compare, which is all of them unless it has many cell steps.

    They are then those that begin before cells × steps reaches `MANY_CELL_STEPS`.
    """
    steps = source.model.steps
    last = (
        layered.MANY_CELL_STEPS // source.model.size - 1
        if source.model.has_many_cell_steps
        else len(steps)
    )
    return steps[min(max(last, 1), len(steps) - 1)].period + 1


def difference(ours: np.ndarray, exact: np.ndarray, weights: np.ndarray | float = 1.0) -> float:
    """The largest of `weights` × |`ours` − `exact`|; infinite where only one of them is NaN."""
    gaps = np.nan_to_num(weights * np.abs(ours - exact), nan=np.inf, posinf=np.inf)
    return float(gaps.max(initial=0, where=~(np.isnan(ours) & np.isnan(exact))))


class Watched(NamedTuple):
    """The `readout` of the gauges that have data, and the `noise` of each of its readings."""

    readout: Readout
    noise: np.ndarray


class CheckedTwin:
    """The twin beside MODFLOW, with the decision of which of the two is the exact model.

    That is decided before sampling, by running both on the user's own files and on two `samples` of
    the prior, of which the first is its centre. The checks compare every head and the `watched`
    gauges. A gauge's difference is scaled by `noise`, the least noise of a head, over its own
    noise.

    Before that, the `WritingCheck` must find that the files which are written give the user's own
    results.

    Attributes:
        why_modflow: Why the twin is only a surrogate; None if it is exact.
        differences: The largest difference that each check found, in the unit of head.
        checked: The source with the periods that the checks compare. Of a model with many cell
            steps, these are only the first ones.
    """

    def __init__(
        self,
        source: Source,
        parameter_map: ParameterMap,
        keys: schema.ModflowSettings,
        executable: Path | None,
        noise: float,
        samples: Values,
        watched: Watched | None = None,
    ) -> None:
        self.checked = source.until(_periods_to_check(source))
        self._readout = everywhere(self.checked)
        self._weights = np.ones(len(self._readout.places))
        if watched and not source.lacking:
            early = (watched.readout.times <= self.checked.whens[-1].end) | (
                not self.checked.shortened
            )
            gauges = watched.readout.only(early)
            self._readout = Readout.joined([self._readout, gauges], source.model.size)
            self._weights = np.append(self._weights, noise / watched.noise[early])
        self.source, self.parameter_map, self.keys = source, parameter_map, keys
        self.allowed, self.differences = _ALLOWED_NOISE_SHARE * noise, dict[str, float]()
        self.simulation = Simulation(parameter_map.model, _TOLERANCE_NOISE_SHARE * noise)
        self.program = self._checker = None
        if executable is not None:
            self.program = self._checker = Program(
                executable, source, parameter_map.model, keys.timeout
            )
            if self.checked.shortened:
                self._checker = Program(executable, self.checked, parameter_map.model, keys.timeout)
        self.notes, self.warnings, self.centre = (
            list[str](),
            list[str](),
            parameter_map.theta(samples)[0],
        )
        self.lacking = source.lacking
        self.why_modflow = f"the twin lacks {', '.join(self.lacking)}" if self.lacking else None
        if keys.exact == "modflow":
            self.why_modflow = self.why_modflow or "modflow.exact says so"
        if self.why_modflow and keys.exact == "twin":
            raise InputError(
                f'modflow.exact is "twin", but {self.why_modflow}. Leave that key out.'
            )
        if not (self.why_modflow or self.simulation.guide_by(self.centre)):
            self.why_modflow = "the twin finds no solution at the prior's mean"
        if self.program is None or self._checker is None:
            self._alone()
            return
        if self.checked.shortened:
            self.notes.append(
                f"For its size, the model's twin is checked against MODFLOW only in the first "
                f"{self.checked.whens[-1].period + 1} of its {source.whens[-1].period + 1} periods."
            )
        self._writing = WritingCheck(self.program, parameter_map.unchanged)
        if not self.why_modflow:
            if cause := self._writing.check(self._checker):
                self.warnings.append(f"The files that are written were not checked: {cause}")
            self._check_first(samples)
        if self.why_modflow:
            self._writing.require()
            heads = self._at_centre(everywhere(source, len(source.model.steps)))
            self.simulation.anchor_at(self.centre, heads.view(-1, source.model.size))
            self.notes.append(
                f"MODFLOW itself sets every weight, because {self.why_modflow}. The twin, with the "
                "nearest stresses that it has, is its surrogate."
            )
            self.check(samples, "before")

    def _alone(self) -> None:
        """With MODFLOW missing, refuse a model that needs it, or warn that no check was made."""
        missing = f"the program {self.keys.executable or 'mf6'!r} was not found"
        if self.why_modflow:
            raise InputError(
                f"MODFLOW itself is needed, because {self.why_modflow}; but {missing}. {INSTALL}"
            )
        self.warnings.append(
            f"The twin was not checked against MODFLOW, nor were the files that are written, for "
            f"{missing}. {INSTALL}"
        )

    def _check_first(self, samples: Values) -> None:
        """Compare twin and MODFLOW before sampling, and set `why_modflow` if they differ.

        The first comparison is on the user's own files, so it also checks how those were read. The
        second is on the `samples`.
        """
        model = self.source.model
        unadjusted = Simulation(model, self.simulation.tolerance)
        unadjusted.guide_like(self.simulation)
        ours = Forward(unadjusted, self._readout)(
            torch.tensor(np.log(model.cells.k[None, : model.size]))
        )
        worst = self._compare(ours, [None], "own files")
        if worst <= self.allowed or self.keys.exact:
            worst = self.check(samples, "before")
        if worst > self.allowed and self.keys.exact is None:
            self.why_modflow = f"the twin's heads {_apart(worst)}"

    def _at_centre(self, readout: Readout) -> Tensor:
        """MODFLOW's answers `[m]` to a `readout` at the prior's centre."""
        assert self.program is not None
        try:
            return torch.from_numpy(self.program.answers(self.centre.numpy(), readout))
        except RefusalError as error:
            raise InputError(str(error)) from error
        except SolveError as error:
            raise InputError(
                f"At the prior's mean, {error}. Check prior.mean and its unit, and the model's IMS."
            ) from error

    def check(self, samples: Values, when: str) -> float:
        """The largest `difference` of twin and MODFLOW on the `samples`, recorded under `when`.

        For a model with many cell steps, only the last sample is compared.
        """
        theta = (
            self.parameter_map.theta(samples)
            .cpu()
            .double()[-1 if self.source.model.has_many_cell_steps else 0 :]
        )
        ours = Forward(self.simulation, self._readout)(theta)
        return self._compare(ours, list(theta.numpy()), when)

    def _compare(self, heads: Tensor, thetas: list, when: str) -> float:
        """The largest difference of the twin's `heads` `[samples, m]` from MODFLOW's at `thetas`.

        A θ of None stands for the user's own files. Where the model's own closure may be to blame
        for a difference, MODFLOW is run again with a tighter one.
        """
        assert self._checker is not None
        worst, cause = [], None
        for ours, theta in zip(heads.numpy(), thetas, strict=True):
            gaps: list[float] = []
            for closure in (0.0, self.allowed / 100)[: 1 if self.why_modflow else 2]:
                try:
                    exact = self._checker.answers(theta, self._readout, closure)
                    gaps.append(difference(ours, exact, self._weights))
                except SolveError as error:
                    if theta is None and not closure and isinstance(error, RefusalError):
                        raise InputError(str(error)) from error
                    cause = cause or error
                if gaps and gaps[-1] <= self.allowed:
                    break
            worst += [min(gaps)] if gaps else []
        if worst:
            self.differences[when] = max(worst)
        else:
            moment = "on the model's own files" if thetas[0] is None else f"{when} sampling"
            self.warnings.append(f"The twin was not checked {moment}: {cause}")
        return max(worst, default=0.0)

    @property
    def runs(self) -> int:
        """The number of times that MODFLOW has been run so far."""
        return sum(len(each.runs) for each in {self.program, self._checker} if each)

    def cautions(self) -> list[str]:
        """A warning if the twin served as the exact model, but a check found it inexact."""
        worst = max(self.differences.values(), default=0.0)
        if self.why_modflow or worst <= self.allowed:
            return []
        return [
            f"The twin is not MODFLOW here: on some samples its heads {_apart(worst)}. For "
            'MODFLOW\'s own posterior, set exact = "modflow" under [modflow].'
        ]

    def twin(self, readout: Readout) -> nn.Module:
        """The twin as a forward model for a `readout`.

        If it is only a surrogate, its gauges are shifted to agree with MODFLOW's at the prior's
        centre.
        """
        twin = solvers.Twin(self.simulation, readout, self.parameter_map)
        if self.why_modflow and readout.gauges:
            gap = self._at_centre(readout) - twin.answers(self.centre[None])[0]
            twin.shift = gap.nan_to_num() * torch.from_numpy(
                readout.places >= self.source.model.size
            )
        return twin

    def exact(self, readout: Readout) -> nn.Module:
        """The forward model that sets the weights: the twin if it is exact, or else MODFLOW."""
        if self.program is None or not self.why_modflow:
            return self.twin(readout)
        return self.by_program(readout)

    def by_program(self, readout: Readout, companions: Sequence[Companion] = ()) -> nn.Module:
        """MODFLOW itself as a forward model for a `readout` and any `companions`."""
        assert self.program is not None
        self._writing.require()
        return solvers.Modflow(
            self.program, readout, self.parameter_map, self.keys.workers, companions
        )


def _apart(difference: float) -> str:
    """The words for a `difference` from MODFLOW, to follow "the twin's heads" in a message."""
    if np.isinf(difference):
        return "fall dry in other cells than MODFLOW's"
    return f"differ from MODFLOW's by up to {difference:.2g}"
