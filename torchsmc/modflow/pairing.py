"""The twin and the program side by side: which of them is exact, and how far apart they are."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchsmc._core.errors import InputError, SolveError
from torchsmc._core.tensors import Values
from torchsmc.flow.layered.forward import Forward
from torchsmc.flow.layered.readout import Readout
from torchsmc.flow.layered.simulation import Simulation
from torchsmc.inputs import schema
from torchsmc.modflow import solvers
from torchsmc.modflow.parameters import Factor
from torchsmc.modflow.program import Program
from torchsmc.modflow.reading import Source

#: The twin is exact if no head differs from MODFLOW's by this share of the noise.
_ALIKE = 0.02
#: Its iterations end with a step of this share of the noise, which leaves an error of its square.
_LAST_STEP = 0.01
#: A check compares every cell at so many times at most, the last among them.
_TIMES = 30
INSTALL = (
    'Install it, as with "micromamba install -c conda-forge modflow6", or give its path as '
    'executable = "…" under [modflow].'
)


class Pairing:
    """Decides before sampling, from the prior's `centre` and one more `trial`.

    Attributes:
        why_modflow: Why the twin is only a surrogate; None if it is exact.
        differences: The largest of each check, in heads.
    """

    def __init__(
        self,
        source: Source,
        factors: list[Factor],
        keys: schema.Modflow,
        executable: Path | None,
        noise: float,
        samples: Values,
    ) -> None:
        self.source, self.factors, self.keys = source, [each.name for each in factors], keys
        numbers = {target: n for n, factor in enumerate(factors) for target in factor.targets}
        model = replace(source.model, factors=numbers)
        self.allowed, self.differences = _ALIKE * noise, dict[str, float]()
        self.simulation = Simulation(model, _LAST_STEP * noise)
        self.program = None
        if executable is not None:
            self.program = Program(executable, self.source, model, keys.timeout)
        self.notes, self.warnings = list[str](), list[str]()
        log_k, log_factors = solvers.logarithms(samples, self.factors)
        centre = (log_k[:1].T, log_factors[:1].T)
        self.why_modflow = (
            f"the twin lacks {', '.join(self.source.lacking)}" if self.source.lacking else None
        )
        if keys.exact == "modflow":
            self.why_modflow = self.why_modflow or "modflow.exact says so"
        if self.why_modflow and keys.exact == "twin":
            raise InputError(
                f'modflow.exact is "twin", but {self.why_modflow}. Leave that key out.'
            )
        if not (self.why_modflow or self.simulation.guide_by(*centre)):
            self.why_modflow = "the twin finds no solution at the prior's mean"
        if self.program is None:
            self._alone()
            return
        if not self.why_modflow:
            self._check_first(samples)
        if self.why_modflow:
            heads = self._by_modflow(log_k[0], log_factors[0], self._everywhere(None))
            self.simulation.anchor_at(*centre, heads.view(-1, log_k.shape[1]))
            self.notes.append(
                f"MODFLOW itself sets every weight, because {self.why_modflow}. The twin, with the "
                "nearest stresses that it has, is its surrogate."
            )
            self.check(samples, "before")

    def _alone(self) -> None:
        missing = f"the program {self.keys.executable or 'mf6'!r} was not found"
        if self.why_modflow:
            raise InputError(
                f"MODFLOW itself is needed, because {self.why_modflow}; but {missing}. {INSTALL}"
            )
        said = self.warnings if self.keys.executable else self.notes
        said.append(f"The twin was not checked against MODFLOW, for {missing}. {INSTALL}")

    def _check_first(self, samples: Values) -> None:
        if (difference := self.check(samples, "before")) > self.allowed and self.keys.exact is None:
            self.why_modflow = f"the twin's heads {_apart(difference)}"

    def _everywhere(self, most: int | None) -> Readout:
        ends = np.array([step.end for step in self.source.model.steps])
        cells = len(self.source.layout.nodes)
        ends = ends[:: -len(ends) // most][::-1] if most else ends
        return Readout(np.tile(np.arange(cells), len(ends)), ends.repeat(cells))

    def _by_modflow(self, log_k: Tensor, log_factors: Tensor, readout: Readout) -> Tensor:
        assert self.program is not None
        try:
            return torch.from_numpy(
                self.program.answers(log_k.numpy(), log_factors.numpy(), readout)
            )
        except SolveError as error:
            raise InputError(
                f"At the prior's mean, {error}. Check prior.mean and its unit, and the model's IMS."
            ) from error

    def check(self, samples: Values, when: str) -> float:
        """The largest difference of a head, in any cell; infinite if only one of the two has it.

        MODFLOW is asked again with a tight closure if the model's own may be to blame.
        """
        assert self.program is not None
        readout, pairs = self._everywhere(_TIMES), solvers.logarithms(samples, self.factors)
        worst = []
        for ours, log_k, log_factors in zip(
            Forward(self.simulation, readout)(*pairs).numpy(), *pairs, strict=True
        ):
            found: list[float] = []
            for closure in (0.0, self.allowed / 100)[: 1 if self.why_modflow else 2]:
                try:
                    exact = self.program.answers(
                        log_k.double().numpy(), log_factors.double().numpy(), readout, closure
                    )
                except SolveError:
                    continue
                gaps = np.nan_to_num(np.abs(ours - exact), nan=np.inf, posinf=np.inf)
                found.append(float(gaps.max(initial=0, where=~(np.isnan(ours) & np.isnan(exact)))))
                if found[-1] <= self.allowed:
                    break
            worst += [min(found)] if found else []
        if worst:
            self.differences[when] = max(worst)
        else:
            self.warnings.append(
                f"The twin could not be checked {when} sampling: MODFLOW converged on no sample."
            )
        return max(worst, default=0.0)

    def cautions(self) -> list[str]:
        """After the checks."""
        worst = max(self.differences.values(), default=0.0)
        if self.why_modflow or worst <= self.allowed:
            return []
        return [
            f"The twin is not MODFLOW here: on some samples its heads {_apart(worst)}. For "
            'MODFLOW\'s own posterior, set exact = "modflow" under [modflow].'
        ]

    def twin(self, readout: Readout) -> nn.Module:
        """As a forward model."""
        return solvers.Twin(self.simulation, readout, self.factors)

    def exact(self, readout: Readout) -> nn.Module:
        """The forward model that sets the weights."""
        if self.program is None or not self.why_modflow:
            return self.twin(readout)
        return solvers.Modflow(self.program, readout, self.factors, self.keys.workers)


def _apart(difference: float) -> str:
    if np.isinf(difference):
        return "fall dry in other cells than MODFLOW's"
    return f"differ from MODFLOW's by up to {difference:.2g}"
