"""Which reference a run starts from: the first in `ORDER` that applies and is not unsuitable."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsmc._core import draws
from torchsmc._core.errors import InputError
from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import name_of
from torchsmc.kernels.mixture_pcn import MixturePCN
from torchsmc.likelihoods import shows_predictions
from torchsmc.linearised.components import Components
from torchsmc.linearised.differences import Differences, has_gradient, residuals_of
from torchsmc.linearised.laplace import laplace_map
from torchsmc.linearised.multistart import Search
from torchsmc.linearised.reference import Linearised, search
from torchsmc.linearised.residuals import Residuals
from torchsmc.multifidelity import training
from torchsmc.multifidelity.audit import Audit
from torchsmc.multifidelity.guided import CorrectionKind, Guided
from torchsmc.multifidelity.records import PoorSurrogate, about_the_surrogate
from torchsmc.run.context import RunContext
from torchsmc.run.records import RunSettings, about_the_start
from torchsmc.smc.context import Population
from torchsmc.smc.reference import Reference
from torchsmc.smc.state import Unsuitable
from torchsmc.smc.target import Target


def wants_linearised(settings: RunSettings, target: Target) -> bool:
    """Whether to try the linearised start. To ask for it where it cannot be had is an error."""
    kernel, cause = settings.kernel, None
    if not shows_predictions(target.likelihood):
        cause = "needs a GaussianLikelihood, from whose residuals it makes the RTO map"
    elif name_of(kernel) == "hmc":
        cause = "does not go with the kernel 'hmc'"
    elif settings.particles < TUNING.few_points:
        cause = f"needs at least {TUNING.few_points} particles"
    if settings.start == "linearised" and cause:
        raise InputError(f"The linearised start {cause}. Use the start 'auto' or 'prior'.")
    suits = isinstance(kernel, MixturePCN) and kernel.wants_gradient and not cause
    # Facies have borders, across which no linearisation holds.
    parts = target.prior.modules() if isinstance(target.prior, nn.Module) else ()
    suits &= not any(getattr(part, "has_borders", False) for part in parts)
    return settings.start == "linearised" or (settings.start == "auto" and suits)


def guide(run: RunContext) -> Target | None:
    """The surrogate, if maps can be made from it."""
    cheap = run.surrogate.model(run.state) if run.state.start == Linearised.name else None
    return cheap if cheap is not None and shows_predictions(cheap.likelihood) else None


def _too_curved(run: RunContext) -> Unsuitable | None:
    """Why a run that could learn a network should not even try the linearised start.

    A few solves along short lines through the prior tell. The cheap model does, if there is one.
    Its second differences are a tenth to a third of its first on Gaussian fields, and two thirds
    on facies.
    """
    teacher, settings = run.surrogate.teacher, run.settings
    if not (teacher and teacher.learns and settings.start == "auto"):
        return None
    model, step = run.surrogate.given or run.target, TUNING.start_spread
    if model is not run.target and run.state.surrogate_failed:
        return None  # It was asked before the cheap model made its map.
    size = (2, TUNING.few_points, model.prior.dim)
    centres, lines = draws.normal(size, run.generator.clone_state(), settings.dtype)
    points = [math.sqrt(1 - step**2) * centres + side * step * lines for side in (-1, 0, 1)]
    behind, at, ahead = model.evaluate(torch.cat(points)).predictions.chunk(3)
    noise = teacher.learner.noise_at(pad(centres, (0, teacher.dim - size[2])), at)
    bend, slope = ((each / noise).norm(dim=1) for each in (ahead + behind - 2 * at, ahead - behind))
    if (bend / slope).nanmedian() > TUNING.widening * TUNING.max_nonlinearity:
        return Unsuitable("the model is far from linear even over short steps")
    return None


def _guided(run: RunContext) -> Reference | Unsuitable:
    if why := _too_curved(run):
        return why
    cheap, learner = guide(run), run.surrogate.learner
    dtype, generator = run.settings.dtype, run.generator
    assert cheap is not None
    differentiable = has_gradient(run.target, dtype, generator)
    from_scratch = bool(learner and learner.alone and learner.network is None)
    if learner and from_scratch:
        run.state.announce("training the network", 10 * run.settings.particles)
        solved = training.approach(Residuals(run.target, dtype), generator)
        training.from_scratch(learner, solved, generator)
        if learner.network is None:
            return PoorSurrogate("too few exact solves had a value to learn from")
    if isinstance(model := residuals_of(cheap, dtype, generator), Unsuitable):
        return PoorSurrogate(f"on it {model.reason}")
    audit = Audit(model, run.target, differentiable, learner, run.settings, run.state, generator)
    # The smoother's ensemble is too straight to show a network a curved manifold.
    return audit.reference(may_curve=not from_scratch)


def _laplace(run: RunContext) -> Reference | Unsuitable:
    """The first half of the exact model's reference, which is saved."""
    dtype, generator = run.settings.dtype, run.generator
    if why := _too_curved(run):
        return why
    # A surrogate that makes no maps can still spare a model without a gradient its differences.
    lends = run.surrogate.model(run.state) is not None and run.settings.start == "auto"
    if lends and not has_gradient(run.target, dtype, generator):
        return Reference(run.target)
    if isinstance(model := residuals_of(run.target, dtype, generator), Unsuitable):
        return model
    start = (
        None
        if (earlier := run.settings.earlier) is None
        else earlier[:1].to(generator.device).double()
    )
    if isinstance(rto := laplace_map(model, generator, start), Unsuitable):
        return rto
    return Linearised(model, Search(Components.of(rto)))


def _linearised(run: RunContext) -> Reference | Unsuitable:
    laplace = run.reference
    assert isinstance(laplace, Linearised)
    found = search(
        laplace.model, laplace.rto, run.settings, run.state, run.generator, partial(_is_small, run)
    )
    return (
        found
        if isinstance(found, Unsuitable)
        else _with_its_limit(run, Linearised(laplace.model, found))
    )


class Attempt(NamedTuple):
    """When a reference is tried, how it is built, and whether particles are then drawn from it."""

    applies: Callable[[RunContext], bool]
    build: Callable[[RunContext], Reference | Unsuitable]
    draws: bool = True


#: `give_up` changes the state so that an unsuitable one no longer applies.
ORDER = (
    Attempt(lambda run: guide(run) is not None, _guided),
    Attempt(lambda run: run.state.start != run.reference.name, _laplace, draws=False),
    Attempt(lambda run: run.state.start == Linearised.name, _linearised),
    Attempt(lambda run: True, lambda run: Reference(run.target)),
)


def does_not_pay(run: RunContext, population: Population) -> Unsuitable | None:
    """Why a linearised start should be left: an effective sample costs more than from the prior.

    That is measured on its first draws, and then after each stage. From the prior, the cost grows
    about in proportion to the informed directions, and less if the problem is small and quick.
    """
    state, reference, (particles, blocks) = run.state, run.reference, population
    if not isinstance(reference, Linearised):
        return None
    if state.stages:
        each = state.stages[-1].exact_evaluations * max(state.inflation) / run.settings.particles
    else:
        log_weights = particles.log_likelihood + reference.thinning_weights(particles)
        each = reference.cost_of_a_sample(blocks.rows(log_weights).softmax(0))
    if each > reference.most_for_a_sample:
        return Unsuitable(f"an effective sample costs {each:,.0f} evaluations")
    return None


def _is_small(run: RunContext) -> bool:
    return run.target.prior.dim <= TUNING.small_dimension and run.is_thorough()


def _with_its_limit(run: RunContext, reference: Linearised) -> Linearised:
    """The `reference`, which may cost what a run from the prior would, unless it was asked for."""
    if run.settings.start == "auto":
        rank = reference.components.rank / (TUNING.few_dimensions if _is_small(run) else 1)
        reference.most_for_a_sample = TUNING.typical_batches * max(rank, 1)
    return reference


def has_failed(run: RunContext) -> Unsuitable | None:
    """Why a linearised start's finished samples should be given up for a run from the prior.

    That is so if they drift. A small and quick model need put up with no other doubt either.
    """
    state = run.state
    if state.start == Reference.name or run.settings.steps is not None:
        return None
    if state.drifting:
        return Unsuitable("its samples drifted under further exact moves")
    doubts = [each for each in state.findings if each.warns and each.approximate]
    if doubts and _is_small(run):
        return Unsuitable(f"it ended with the warning {doubts[0].code}")
    return None


def give_up(run: RunContext, why: Unsuitable) -> bool:
    """Go on to the next reference. Returns whether the particles must be drawn anew.

    Without its surrogate, a run that began from the prior goes on from its last whole stage.
    """
    near = wants_linearised(run.settings, run.target) and run.state.unfit is None
    if afresh := near or not isinstance(why, PoorSurrogate):
        run.reference, run.state = Reference(run.target), run.state.afresh()
    if isinstance(why, PoorSurrogate):
        run.state.start = Linearised.name if near else Reference.name
        run.state.surrogate_failed, run.state.gradient_from = True, None
        run.state.findings += about_the_surrogate(why.reason)
    else:
        run.state.unfit = why.reason
        if run.surrogate.teacher and run.surrogate.teacher.learns:
            # The surrogate failed only as a map. From the prior, a network learns what it lacks.
            run.state.surrogate_failed, run.state.findings = False, []
        if run.settings.start == Linearised.name:
            run.state.findings += about_the_start(why.reason)
    return afresh


def restored(run: RunContext, tensors: dict[str, Tensor]) -> Reference:
    """The reference that gave these `tensors`."""
    cheap = guide(run) if "correction" in tensors else None
    model = (Differences if "step" in tensors else Residuals)(
        cheap or run.target, run.settings.dtype
    )
    model.restore(tensors)
    found = Search(Components.restored(tensors), bool(tensors["incomplete"]))
    if cheap is None:
        return _with_its_limit(run, Linearised(model, found))
    if run.surrogate.learner:
        run.surrogate.learner.restore(tensors)
    guided = Guided(model, found, run.target, run.surrogate.learner)
    guided.correction = CorrectionKind(int(tensors["correction"]))
    return guided
