"""The default kernel: it fits a mixture, and measures which fit and which move pay.

A move's *gain* is 1 − the correlation between a particle before and after it, for each evaluation.
A *sweep* moves every particle once under the mixture, and a *path* moves each once by HMC.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import ESS_FRACTION, HIGH_ACCEPTANCE, Move, Pace, Proposal, Stage
from torchsmc.kernels.fitted import gradient_fit, split, steps_to_forget
from torchsmc.kernels.hmc import Hamiltonian
from torchsmc.kernels.local import MixtureMove


@dataclass(frozen=True)
class MixturePCN:
    """`"mixture-pcn"`: exact, and nearly independent sampling where a mixture fits.

    If the likelihood has a gradient, it fits with it where that predicts held-out particles better,
    and makes Hamiltonian moves where they go farther for their cost.

    Args:
        wants_gradient: False keeps it from ever asking for a gradient.
    """

    wants_gradient: bool = True
    name: ClassVar[str] = "mixture-pcn"

    def calibrate(self, layer: Stage, generator: torch.Generator) -> Move:
        """Fit a mixture to the stage's particles, and return the move that chooses how to use it.

        It fits to positions and to gradients, and keeps the fit that predicts better. After a
        close fit, the kind that lost is skipped: gradients for one stage, and positions for as long
        as the fit stays close.
        """
        learnt = layer.learnt
        halves = split(layer, generator)
        resting, learnt.gradient_rest = learnt.gradient_rest, 0
        if layer.gradient is None or (resting and learnt.fits_closely):
            return _Choice(MixtureMove(layer, halves, halves.position_fit()), None, False)
        with_gradient, by_mode = gradient_fit(layer, halves, generator)
        fit = with_gradient
        if not (learnt.gradient_won and learnt.fits_closely):
            fit = max(fit, halves.position_fit(), key=halves.quality)
        won = fit is with_gradient
        learnt.gradient_won = won
        moves = MixtureMove(layer, halves, fit), Hamiltonian(layer, halves, by_mode)
        return _Choice(*moves, won, layer.delayed)


class _Choice(Move):
    """Gives each sweep to the move that has lately gained more for its cost.

    Args:
        mixture: The fresh draws and local steps under the fitted mixture.
        hamiltonian: The Hamiltonian move, or None if this stage takes no gradients.
        fitted_with_gradient: Whether the mixture is the one that was fitted to gradients.
        delayed: Whether a sweep of the mixture costs as many exact solves as a path does.
    """

    def __init__(
        self,
        mixture: MixtureMove,
        hamiltonian: Hamiltonian | None,
        fitted_with_gradient: bool,
        delayed: bool = False,
    ) -> None:
        self.mixture, self.hamiltonian = mixture, hamiltonian
        self.fitted_with_gradient, self.delayed = fitted_with_gradient, delayed
        self.learnt, self.fit = mixture.learnt, mixture.fit
        self.view = (hamiltonian or mixture).view
        self.reach = max(move.reach or 0 for move in (mixture, hamiltonian) if move)
        # Each stage starts with the mixture: it is cheap, and it is what crosses between modes.
        self.current: MixtureMove | Hamiltonian = mixture
        self.sweeps = self.paths = 0
        self.relaxation = steps_to_forget(self.mixture.gain)

    @property
    def cost(self) -> int:
        """The evaluations that the next proposal takes for each particle."""
        return self.current.cost if isinstance(self.current, Hamiltonian) else 1

    def propose(self, coordinates: Tensor, first: int, generator: torch.Generator) -> Proposal:
        return self.current.propose(coordinates, first, generator)

    def observe(self, coordinates: Tensor, proposal: Proposal, probability: Tensor) -> None:
        self.current.observe(coordinates, proposal, probability)

    def report(self) -> list[Tensor]:
        return self.current.report()

    def hear(self, total: Tensor) -> None:
        self.current.hear(total)

    def adapt(self) -> None:
        """Adapt the move that was just made, and choose the next."""
        self.current.adapt()
        was_path = self.current is self.hamiltonian
        self.paths += was_path
        self.sweeps += not was_path
        # Paths stay within a mode, so a sweep of the mixture follows each if there are several.
        # Where that costs as many exact solves as a path, it follows only every few.
        due = not self.delayed or self.paths % TUNING.max_rounds == 0
        crossing = was_path and self.mixture.separated and due
        self.current = self.mixture
        self.relaxation = steps_to_forget(self.mixture.gain)
        if self.hamiltonian is None:
            return
        tails_due = self._tails_need_path(self.hamiltonian)
        self.may_end = self.paths > 0 or not tails_due
        if (tails_due or self._path_pays(self.hamiltonian)) and not crossing:
            self.current, self.relaxation = self.hamiltonian, self.hamiltonian.relaxation

    def _path_pays(self, hamiltonian: Hamiltonian) -> bool:
        """Whether the mixture is slow, and a path is either faster or has yet to be measured."""
        learnt = self.learnt
        # A stage that drags on may have particles stuck in the tails, which the mean gain hides.
        shown = 1 if learnt.fits_closely else 1 / max(self.sweeps, 1)
        gain = min(self.mixture.gain, shown)
        # A first path, or one with a step that is still being tuned, has not shown its worth.
        untried = self.paths < TUNING.max_rounds and learnt.hmc_acceptance < TUNING.poor_acceptance
        # The paths' last gain may be out of date, so a stage that has proved slow tries one.
        due = not self.paths and self.sweeps * TUNING.slow_mixture_gain > 1
        # On a network it is the sweeps that cost exact solves, and a path is only one of those.
        path_gain = (learnt.hmc_gain or 0) * (hamiltonian.cost if self.delayed else 1)
        return gain < TUNING.slow_mixture_gain and (untried or due or path_gain > gain)

    def _tails_need_path(self, hamiltonian: Hamiltonian) -> bool:
        """Whether the fit is poor, and paths have not yet had their share of the stage's cost.

        A poor fit's draws renew the bulk, but hardly reach what it lacks, such as a funnel.
        No correlation shows particles that are missing, so paths get a fixed share of the cost.
        """
        measured = self.learnt.hmc_gain
        useful = measured is None or measured > self.mixture.gain / TUNING.hmc_useless_gain_ratio
        affordable = hamiltonian.evaluations < TUNING.hmc_tail_cost_per_sweep * self.sweeps
        return self.learnt.fits_poorly and useful and affordable

    def finish(self, acceptance: float) -> None:
        """Note what the stage cost and what helped, name its move, and set the next pace."""
        learnt = self.learnt
        learnt.move_cost = self.sweeps + (self.hamiltonian.evaluations if self.hamiltonian else 0)
        used_gradient = self.fitted_with_gradient or self.paths > 0
        learnt.gradient_rest = int(self.hamiltonian is not None and not used_gradient)
        if self.mixture.gain < TUNING.slow_mixture_gain:
            learnt.look_everywhere = True
        self.name = "hmc" if self.paths else "mixture-pcn"
        self.name += ", fitted with gradients" if used_gradient else ""
        self.pace = self._next_pace()

    def _next_pace(self) -> Pace:
        """How long the next step in temperature may be, by how well the mixture fitted.

        A long step is safe only if the particles will be replaced anyway, and each half keeps
        enough effective ones in its lightest mode to find that mode again.
        """
        learnt, mixture = self.learnt, self.mixture
        # Trust begins where fresh draws are accepted more often than local steps aim to be.
        excess = learnt.fresh_acceptance - HIGH_ACCEPTANCE
        trust = min(max(excess / (TUNING.close_fit_acceptance - HIGH_ACCEPTANCE), 0), 1)
        is_gaussian = mixture.fit.components == 1 and learnt.fits_closely
        if not learnt.fits_closely and mixture.dim <= TUNING.few_dimensions:
            return Pace(TUNING.cautious_ess_fraction)
        bold_ess = ESS_FRACTION * (TUNING.boldest_ess_fraction / ESS_FRACTION) ** trust
        safe_ess = TUNING.few_points / (mixture.fit.middle * mixture.lightest)
        ratio = (
            TUNING.gaussian_temperature_ratio if is_gaussian else TUNING.mixture_temperature_ratio
        )
        return Pace(min(ESS_FRACTION, max(bold_ess, safe_ess)), ratio=ratio)
