"""The default kernel: it fits a mixture, and measures which fit and which move pay."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsmc.kernels.base import ESS_FRACTION, Layer, Move, Proposal
from torchsmc.kernels.fitted import gradient_fit, split
from torchsmc.kernels.hmc import Hamiltonian
from torchsmc.kernels.local import MixtureMove

#: Below this gain for each evaluation, Hamiltonian moves are worth a try.
_SLOW = 0.08
#: The effective share that a step in temperature leaves when fresh draws are accepted freely.
_BOLDEST_ESS = 0.2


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

    def calibrate(self, layer: Layer, generator: torch.Generator) -> Move:
        """Fit to positions, and to gradients unless they were useless a moment ago."""
        tuning = layer.tuning
        halves = split(layer, generator)
        fit = halves.position_fit()
        tuning["gradient_rest"] = max(0, tuning.get("gradient_rest", 0) - 1)
        if layer.gradient is None or tuning["gradient_rest"]:
            return _Choice(MixtureMove(layer, halves, fit), None, fitted_with_gradient=False)
        with_gradient = gradient_fit(layer, halves, generator)
        better = halves.quality(with_gradient) > halves.quality(fit)
        mixture = MixtureMove(layer, halves, with_gradient if better else fit)
        return _Choice(mixture, Hamiltonian(layer, halves, with_gradient), better)


class _Choice(Move):
    """Gives each sweep to the move that has lately gained more for its cost."""

    def __init__(
        self, mixture: MixtureMove, hamiltonian: Hamiltonian | None, fitted_with_gradient: bool
    ) -> None:
        self.mixture, self.hamiltonian = mixture, hamiltonian
        self.fitted_with_gradient = fitted_with_gradient
        self.tuning, self.fit = mixture.tuning, mixture.fit
        self.reach = max(move.reach or 0 for move in (mixture, hamiltonian) if move)
        # Each layer starts with the mixture: it is cheap, and it is what crosses between modes.
        self.current: MixtureMove | Hamiltonian = mixture
        self.sweeps = self.paths = 0
        self.relaxation = min(25.0, 1.5 / max(mixture.gain, 1e-3))

    def propose(self, coordinates: Tensor, first: int, generator: torch.Generator) -> Proposal:
        return self.current.propose(coordinates, first, generator)

    def observe(self, coordinates: Tensor, proposal: Proposal, probability: Tensor) -> None:
        self.current.observe(coordinates, proposal, probability)

    def adapt(self) -> None:
        self.current.adapt()
        was_path = self.current is self.hamiltonian
        self.paths += was_path
        self.sweeps += not was_path
        self.current = self.mixture
        if self.hamiltonian is not None and self.mixture.gain < _SLOW:
            # A first path, or one with a step that is still being tuned, has not shown its worth.
            untried = self.paths < 4 and self.tuning.get("hmc_acceptance", 0) < 0.5
            due = not self.paths and self.sweeps >= 12
            winning = self.tuning.get("hmc_gain", 0) > self.mixture.gain
            crossing = was_path and self.mixture.separated
            if (untried or due or winning) and not crossing:
                self.current = self.hamiltonian
        self.relaxation = min(25.0, 1.5 / max(self.mixture.gain, 1e-3))
        if self.current is self.hamiltonian:
            self.relaxation = self.hamiltonian.relaxation

    def finish(self, acceptance: float) -> None:
        tuning = self.tuning
        tuning["move_cost"] = self.sweeps + (self.hamiltonian.spent if self.hamiltonian else 0)
        easy = self.mixture.gain >= _SLOW
        if self.hamiltonian is not None and not self.fitted_with_gradient and easy:
            tuning["gradient_rest"] = 2
        if not easy:
            tuning["look_everywhere"] = 1.0
        self.name = "hmc" if self.paths else "mixture-pcn"
        self.name += ", fitted with gradients" if self.fitted_with_gradient or self.paths else ""
        # A long step in temperature is safe only if the particles will be replaced anyway, and
        # enough of them stay effective to fit one Gaussian. Several modes keep the paper's step.
        trust = min(max((tuning["fresh_acceptance"] - 0.3) / 0.4, 0), 1)
        if not self.mixture.separated:
            bold = ESS_FRACTION * math.exp(trust * math.log(_BOLDEST_ESS / ESS_FRACTION))
            self.ess_fraction = min(ESS_FRACTION, max(bold, 50 / self.mixture.fit.middle))
