"""`SMC`: the paper's Algorithm 1 as a torch module, which the caller takes from stage to stage."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsmc._core import draws
from torchsmc._core.devices import check_memory, resolve_device
from torchsmc._core.errors import InputError
from torchsmc._core.identity import Near, changes
from torchsmc._core.tensors import plain_modes
from torchsmc.kernels.base import Kernel, name_of
from torchsmc.kernels.names import resolve
from torchsmc.kernels.particles import Particles
from torchsmc.likelihoods import Likelihood
from torchsmc.mixture.module import GaussianMixture
from torchsmc.multifidelity.surrogate import Surrogate
from torchsmc.multifidelity.teaching import PREFIX
from torchsmc.priors import Prior
from torchsmc.run.posterior import Posterior
from torchsmc.run.ranks import Ranks
from torchsmc.run.records import RunSettings, RunState, about_the_kernel
from torchsmc.run.result import outcome, posterior_of
from torchsmc.run.sampler import Sampler
from torchsmc.run.sampling import checked_models, checked_seed, warn_the_caller
from torchsmc.run.saving.fingerprints import OTHER_SOLVER
from torchsmc.run.saving.saved_run import record_as_tensor, record_in
from torchsmc.smc import evidence
from torchsmc.smc.state import StageRecord
from torchsmc.smc.target import Target

#: The module's own entries in its `state_dict`: the particles' three, the generator's state, and
#: the bytes of a JSON record with everything that is no tensor.
_ENTRIES = ("coordinates", "log_likelihood", "predictions", "generator", "record")
_ARGUMENTS = ("prior", "likelihood", "kernel", "particles", "steps", "surrogate", "seed")
#: Another precision or device may change a log-likelihood by this share of itself.
_ROUNDING = 1e-3


class SMC(nn.Module):
    """Tempered sequential Monte Carlo from the prior, one stage at a time.

    To the last bit, it makes the run that `sample(..., start="prior")` makes. The prior, the
    likelihood and the surrogate are its submodules if they are modules, so `to()` moves them with
    the particles. Loading its `state_dict()` into another `SMC` of the same problem resumes it.

    Args:
        prior, likelihood, kernel, particles, steps, surrogate, seed: As for `sample`.
        device, dtype, batch_size: As for `sample`, but `"auto"` takes a GPU if there is one.
    """

    def __init__(
        self,
        prior: Prior,
        likelihood: Likelihood,
        kernel: str | Kernel = "mixture-pcn",
        particles: int = 1000,
        steps: int | None = None,
        surrogate: Likelihood | Surrogate | None = None,
        seed: int | None = None,
        *,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        batch_size: int | None = None,
    ) -> None:
        super().__init__()
        self._cheap = cheap = checked_models(prior, likelihood, surrogate)
        self.prior, self.likelihood, self._seed = prior, likelihood, checked_seed(seed)
        parts = vars(cheap) if cheap else {}
        self.surrogate = nn.ModuleDict({k: v for k, v in parts.items() if isinstance(v, nn.Module)})
        precision = torch.float64 if dtype is None else dtype
        self._settings = RunSettings(
            particles,
            resolve(kernel),
            steps,
            resolve_device(device),
            precision,
            batch_size,
            start="prior",
        )
        self._seconds = 0.0
        self._sampler = self._new_sampler()
        self.register_load_state_dict_post_hook(SMC._check_the_model)

    def step(self) -> StageRecord:
        """Raise the temperature, reweight, resample and move; and say what happened.

        Once the temperature is 1, it changes nothing and returns the last stage again. A step that
        is interrupted, or in which the model raises an error, is undone.
        """
        sampler, made = self._sampler, len(self.stages)
        with self._working():
            while len(self.stages) == made and sampler.state.log_evidence is None:
                sampler.advance()
        return self.stages[-1]

    @property
    def seed(self) -> int:
        """The seed that was given, drawn or loaded."""
        return self._seed

    @property
    def temperature(self) -> float:
        """The t of the particles' target, likelihoodᵗ × prior. It rises from 0 to 1."""
        return self._sampler.state.temperature

    @property
    def stages(self) -> tuple[StageRecord, ...]:
        """What happened in each step so far."""
        return tuple(self._sampler.state.stages)

    @property
    def coordinates(self) -> Tensor:
        """The equally weighted particles, `[particles, dim]`; `prior(coordinates)` gives values."""
        return self._particles().coordinates.clone()

    @property
    def log_likelihood(self) -> Tensor:
        """Each particle's log-likelihood, `[particles]`, without the temperature."""
        return self._particles().log_likelihood.clone()

    @property
    def log_evidence(self) -> float:
        """The log of the prior's mean of likelihoodᵗ, at the present temperature t."""
        state = self._sampler.state
        if state.log_evidence is not None:
            return state.log_evidence
        return evidence.from_stages(state, self._settings.particles).value if state.stages else 0.0

    @property
    def mixture(self) -> GaussianMixture:
        """The Gaussian mixture of the present particles, which is fitted whenever it is asked for.

        Under the paper's kernels `"gm"` and `"pcn-gm"` it is diagonal, as theirs is.
        """
        diagonal = name_of(self._settings.kernel) in ("gm", "pcn-gm")
        return GaussianMixture.fit(self._particles().coordinates, diagonal=diagonal)

    def posterior(self) -> Posterior:
        """Make any steps that are left, and return the result, with the warnings of `sample`."""
        while self._sampler.state.log_evidence is None:
            self.step()
        with plain_modes():
            # Making the result uses a sampler up.
            sampler = self._new_sampler(self._snapshot())
            state, particles = outcome(sampler, everywhere=True)
            found = [*about_the_kernel(sampler.settings.kernel, bool(self._cheap)), *state.findings]
            began = time.perf_counter() - self._seconds
            posterior = posterior_of(sampler, state, particles, self.seed, found, began)
        for text in posterior.warnings:
            warn_the_caller(text)
        return posterior

    def extra_repr(self) -> str:
        """The kernel, the number of particles and the temperature."""
        kernel, count = name_of(self._settings.kernel), self._settings.particles
        return f"kernel={kernel!r}, particles={count}, temperature={self.temperature:.3g}"

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Time the block, and undo it if it does not reach its end."""
        began, before = time.perf_counter(), self._snapshot()
        try:
            with plain_modes():
                yield
        except BaseException:
            self._sampler = self._new_sampler(before)
            raise
        self._seconds += time.perf_counter() - began

    def _particles(self) -> Particles:
        """They are drawn only when they are first needed, so that `to()` may come before."""
        while (population := self._sampler.population) is None:
            with self._working():
                self._sampler.advance()
        return population.particles

    def _identity(self) -> dict[str, Any]:
        """What a state must share with the module that it is loaded into."""
        settings = self._settings
        return {
            "kernel": name_of(settings.kernel),
            "particles": settings.particles,
            "prior.dim": self.prior.dim,
        }

    def _snapshot(self) -> dict[str, Tensor]:
        """The run so far, under the names of `_ENTRIES`; and its networks, if it has any."""
        sampler = self._sampler
        facts = {"seed": self.seed, "seconds": self._seconds} | self._identity()
        undrawn = (torch.empty(0) for _ in range(3))
        particles = sampler.population.particles.tensors() if sampler.population else undrawn
        rest = sampler.generator.get_state(), record_as_tensor(facts, sampler.state)
        return dict(zip(_ENTRIES, (*particles, *rest), strict=True)) | sampler.tensors()

    def _new_sampler(self, snapshot: dict[str, Tensor] | None = None) -> Sampler:
        """A sampler with the present settings, which has got as far as the `snapshot`."""
        settings, device = self._settings, self._settings.device
        check_memory(settings.particles, self.prior.dim, device, settings.dtype)
        sampler = Sampler(self.prior, self.likelihood, self._cheap, settings, Ranks(False))
        draws.seeded(sampler.generator, self.seed)
        if snapshot is not None and len(snapshot["coordinates"]):
            with plain_modes():
                particles = Particles(
                    snapshot["coordinates"].to(device, settings.dtype, copy=True),
                    snapshot["log_likelihood"].to(device, torch.float64, copy=True),
                    snapshot["predictions"].to(device, settings.dtype, copy=True),
                )
                networks = {
                    n: t.to(device, copy=True) for n, t in snapshot.items() if n not in _ENTRIES
                }
                sampler.restore(
                    RunState.from_json(record_in(snapshot)["state"]), particles, networks
                )
            draws.restore(sampler.generator, snapshot["generator"].cpu())
        return sampler

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Torch's way into `to()`, `cuda()`, `float()` and the like."""
        moved = fn(torch.empty(0, device=self._settings.device, dtype=self._settings.dtype))
        snapshot = self._snapshot()
        self._settings = replace(
            self._settings, device=resolve_device(moved.device), dtype=moved.dtype
        )
        super()._apply(fn, recurse)
        self._sampler = self._new_sampler(snapshot)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + name: each for name, each in self._snapshot().items()})

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *arguments: Any, **keywords: Any
    ) -> None:
        if lacking := [name for name in _ENTRIES if prefix + name not in state_dict]:
            raise InputError(f"This is not the state of an SMC: it has no {lacking[0]!r}.")
        networks = [n.removeprefix(prefix) for n in state_dict if n.startswith(prefix + PREFIX)]
        snapshot = {name: state_dict.pop(prefix + name) for name in (*_ENTRIES, *networks)}
        record = record_in(snapshot)
        identity = self._identity()
        if changed := changes({name: record[name] for name in identity}, identity):
            raise InputError(f"The state is of another run: {'; '.join(changed)}.")
        super()._load_from_state_dict(state_dict, prefix, *arguments, **keywords)
        self._seed, self._seconds = record["seed"], record["seconds"]
        self._sampler = self._new_sampler(snapshot)

    def _check_the_model(self, _: object) -> None:
        """Solve two of the loaded particles again, since no state shows what a function does."""
        if (population := self._sampler.population) is None:
            return
        saved, target = population.particles[:2], self._sampler.target
        with plain_modes():
            found = Target(target.prior, target.likelihood, 2).evaluate(saved.coordinates)
        name, near = (
            "log-likelihoods of two particles",
            Near(found.log_likelihood, _ROUNDING, OTHER_SOLVER),
        )
        if changed := changes({name: saved.log_likelihood}, {name: near}):
            self._sampler = self._new_sampler()
            raise InputError(
                f"The state is of another problem: {changed[0]} from "
                f"{saved.log_likelihood.tolist()} to {found.log_likelihood.tolist()}."
            )

    def __setattr__(self, name: str, value: Any) -> None:
        """Refuse to change the problem or the settings, which the particles already depend on."""
        if name in _ARGUMENTS and "_sampler" in vars(self):
            raise InputError(f"The {name} of an SMC cannot be changed. Make a new SMC.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """For `copy.deepcopy`. A sampler holds closures and graphs, so its snapshot stands in."""
        return super().__getstate__() | {"_sampler": self._snapshot()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._sampler = self._new_sampler(state["_sampler"])
