"""The reference that starts near the posterior: Laplace approximations and RTO maps."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsmc._core.tuning import TUNING
from torchsmc.kernels.base import ESS_FRACTION, Pace
from torchsmc.kernels.particles import Particles
from torchsmc.linearised import thinning, trials
from torchsmc.linearised.components import Components, draw_cost
from torchsmc.linearised.constrained_hmc import ConstrainedHMC
from torchsmc.linearised.derivative_check import derivatives_agree
from torchsmc.linearised.differences import Differences
from torchsmc.linearised.multistart import Search, multistart
from torchsmc.linearised.records import SearchSettings, SearchState, about_the_maps
from torchsmc.linearised.residuals import Residuals
from torchsmc.linearised.rto import Mapped, RTOMap
from torchsmc.linearised.trials import Trial
from torchsmc.mixture.weighted import effective_size
from torchsmc.smc.blocks import Blocks, Piece
from torchsmc.smc.diagnostics.families import Families
from torchsmc.smc.reference import Arrival, Drawer, Goal, Reference
from torchsmc.smc.state import State, Unsuitable
from torchsmc.smc.target import Target


def expected_evaluations(rank: int, curved: bool, settings: SearchSettings) -> tuple[float, ...]:
    """About how many evaluations it takes to fit a map, to search for modes, and to draw.

    A descent takes a Jacobian at each step, but stops early where the model is linear.
    """
    per_draw, steps = draw_cost(rank, curved), TUNING.solves_to_fit
    fit = curved * trials.fitting_draws(rank) * per_draw
    descents = settings.descents * steps * per_draw
    return fit, descents, (TUNING.max_rounds if curved else 1) * settings.particles * per_draw


def search(
    model: Residuals,
    laplace: RTOMap,
    settings: SearchSettings,
    state: SearchState,
    generator: torch.Generator,
    is_small: Callable[[], bool] = lambda: False,
) -> Search | Unsuitable:
    """Find the reference's components, given the `laplace` approximation at the MAP point.

    It checks the derivatives, takes the RTO map if the Laplace approximation's weights are uneven,
    and searches for other modes. If this start does not suit the problem, it returns the reason.
    A problem that `is_small`, and quick to solve, is scouted by many more draws from the prior.
    """
    expected = partial(expected_evaluations, len(laplace.directions), settings=settings)
    state.announce("trying the Laplace approximation", sum(expected(False)))
    by_differences = isinstance(model, Differences) and model.step
    if not (by_differences or derivatives_agree(model, laplace, generator)):
        return Unsuitable("the model's derivatives do not agree with finite differences")
    trial, max_scatter = Trial.of(model, laplace, TUNING.trial_draws, generator), TUNING.max_scatter
    if not trials.is_enough_at_any_noise(model, trial, generator):
        rto = replace(laplace, curved=True)
        state.announce("fitting the RTO map", sum(expected(True)))
        if (
            isinstance(model, Differences)
            and model.step
            and (why := model.check_step(rto, generator))
        ):
            return why
        curved = Trial.of(model, rto, TUNING.trial_draws, generator)
        # If only the smallest noise has failed the Laplace approximation, a trial cannot choose.
        trial = curved if trials.is_enough(trial) else trials.better(trial, curved)
    if trial.rto.curved:
        max_scatter = max_scatter if model.has_tangents else TUNING.max_scatter_without_tangents
        # The correction for curvature is not expected to do more than halve the scatter.
        if trial.scatter < 2 * max_scatter:
            trial = trials.refined(model, trial, generator)
    if math.isinf(trial.unevenness):
        return Unsuitable("the map could not be inverted for many of its draws")
    if trial.unevenness > max_scatter:
        return Unsuitable(f"the map's log weights scatter by {trial.unevenness:.0f}")
    state.announce("searching for other modes", sum(expected(trial.rto.curved)[1:]))
    scouts = TUNING.max_draws_per_particle * settings.particles if is_small() else settings.descents
    found = multistart(model, trial, settings.descents, generator, settings.earlier, scouts)
    if not isinstance(found, Unsuitable):
        state.descents, state.components = settings.descents, len(found.components.maps)
        state.findings += about_the_maps(found.components.maps, model.volume_error)
        draw_count = expected(trial.rto.curved)[2] / Components.of(trial.rto).cost
        state.announce("drawing", draw_count * found.components.cost)
    return found


class Linearised(Reference):
    """The reference that draws from a mixture of Laplace approximations and RTO maps.

    Its particles hold the maps' standard normal coordinates, and their log weight in place of a
    log-likelihood. The columns of their notes are the true log-likelihood, log |det T′|, the
    informed part of z, and the log of the factor by which thinning has raised the weight.

    Attributes:
        model: The residuals from which the maps were made. They may be a surrogate's.
        rto: The first of the `components`, at the MAP point.
        incomplete: Whether the search left an RML sample that no component reaches.
    """

    name = "linearised"
    #: The evaluations that an effective sample may cost, before the prior is the better start.
    most_for_a_sample = math.inf
    #: A draw is dear, and every mode has its component: take long steps, and stop sooner.
    pace = Pace(ess_fraction=ESS_FRACTION / 2, ratio=math.inf)
    #: The particles began near the posterior, so they need only part from their copies.
    on_the_way = Goal(effort=TUNING.max_inner_steps, inflation=TUNING.relatives_inflation)
    #: The last stage's particles are the result, and must be worth two thirds of their number.
    at_the_end = Goal(effort=2 * TUNING.max_inner_steps, inflation=TUNING.final_inflation)

    def __init__(self, model: Residuals, found: Search, target: Target | None = None) -> None:
        super().__init__(target or model.target)
        self.model, (self.components, self.incomplete) = model, found
        self.rto, self._mapped_dim = self.components.maps[0], model.dim + self.components.labels
        self.dim += self.components.labels
        informed = self.rto.directions[:: math.ceil(len(self.rto.directions) / TUNING.watched)]
        leading = torch.eye(min(TUNING.watched, model.dim), model.dim, device=informed.device)
        self._watched = torch.cat([leading.to(informed), informed]).T

    def tensors(self) -> dict[str, Tensor]:
        """What a saved run needs in order to rebuild this reference: its components and model."""
        incomplete = torch.tensor(self.incomplete, device=self.rto.noisy.device)
        return self.components.tensors() | self.model.tensors() | {"incomplete": incomplete}

    def evaluate(self, coordinates: Tensor) -> Particles:
        """Map the `coordinates` to the prior's, and weigh them."""
        return noted(self.components.to_prior(self.model, coordinates.double()), coordinates)

    def points(self, coordinates: Tensor, informed: Tensor) -> Tensor:
        """The prior's coordinates z of draws whose `informed` part is known. It takes no solve.

        Coordinates that the maps' model does not read pass unchanged.
        """
        head, tail = coordinates.tensor_split([self._mapped_dim], 1)
        points = self.components.points(head.double(), informed).to(coordinates)
        return torch.cat([points, tail], 1) if tail.shape[1] else points

    def _notes(self, particles: Particles) -> tuple[Tensor, Tensor, Tensor]:
        """The `particles`' log-likelihoods, their log |det T′|, and the informed part of z."""
        notes = particles.notes
        assert notes is not None
        return notes[:, 0], notes[:, 1], notes[:, 2 : 2 + self.components.rank]

    def in_prior(self, particles: Particles) -> Particles:
        """The same particles in the prior's coordinates, and with their log-likelihoods."""
        log_likelihood, _, informed = self._notes(particles)
        points = self.points(particles.coordinates, informed)
        return Particles(points, log_likelihood.clone(), particles.predictions.clone())

    def watched(self, particles: Particles) -> Tensor:
        """The `particles`' z along the directions by which their mixing is judged, `[n, k]`.

        Those are the prior's leading coordinates, and informed directions from strong to weak.
        """
        head = particles.coordinates[:, : self._mapped_dim].double()
        return self.components.points(head, self._notes(particles)[2], self._watched)

    def watched_in_prior(self, particles: Particles) -> Tensor:
        """The watched directions `[n, k]` of particles that are in the prior's coordinates."""
        return particles.coordinates[:, : self.model.dim].double() @ self._watched

    def further_draws(self, particles: Particles, blocks: Blocks, kept: int, state: State) -> int:
        """How many more first draws to make before `kept` particles are resampled from them.

        Where the weights are fairly even, a draw that is weighed does more than one that is
        proposed and often refused. So it draws until resampling would make few copies.
        """
        if blocks.count < kept:
            return max(kept - blocks.count, blocks.holders)
        log_weights = particles.log_likelihood + self.thinning_weights(particles)
        weights = blocks.rows(log_weights).softmax(0)
        watched = blocks.rows(self.watched(particles)).where(weights[:, None] > 0, 0)
        inflation = _resampling_inflation(weights, watched, kept)
        # More draws will dilute the heaviest few.
        lighter = weights.sort().values[: -TUNING.least_members]
        effective_share = float(effective_size(lighter)) / len(weights)
        if self.cost_of_a_sample(weights) > self.most_for_a_sample:
            return 0
        numbers = self.dim + self.model.count
        room = (
            min(
                TUNING.max_draws_per_particle * kept,
                TUNING.stored_bytes // (torch.float64.itemsize * numbers),
            )
            - blocks.count
        )
        goal = self.at_the_end.inflation + self.at_the_end.slack(blocks.count / kept)
        small_round = TUNING.round_share * kept
        if (
            inflation <= goal
            or effective_share < 1 / TUNING.max_draws_per_particle
            or room < small_round
        ):
            return 0
        # The inflation's excess over 1 falls as 1 / draws. That estimate is noisy, and is cut.
        shortfall = blocks.count * min((inflation - goal) / (goal - 1), 1)
        state.announce("drawing", min(shortfall + small_round, room) * self.components.cost)
        # Going half of the way at once spares rounds. Behind a surrogate each exact solve is dear,
        # so small rounds are worth their waiting.
        count = max(small_round, shortfall / 2) if self.model.target.exact else small_round
        return min(room, math.ceil(count))

    def cost_of_a_sample(self, weights: Tensor) -> float:
        """About how many evaluations an effective sample takes, by some draws' `weights`.

        Very uneven weights are tempered, which costs no more than the most first draws do.
        """
        draws_each = len(weights) / float(effective_size(weights))
        return self.components.cost * min(draws_each, TUNING.max_draws_per_particle)

    def thinning_weights(self, particles: Particles) -> Tensor:
        """Minus the log of the chance with which each first draw was weighed."""
        assert particles.notes is not None
        return particles.notes[:, 2 + self.components.rank]

    def drawer(self, particles: Particles, blocks: Blocks, generator: torch.Generator) -> Drawer:
        """How to make further draws: thinned, if there is a cheap way to predict their weights.

        If the first draws' weights are so uneven that the run will temper, it needs every draw.
        """
        weights = blocks.rows(particles.log_likelihood).softmax(0)
        even = effective_size(weights) >= blocks.count / TUNING.max_draws_per_particle
        if even and (predictor := self._predictor(particles, blocks, generator)):
            return thinning.thinned(self, *predictor, particles)
        return super().drawer(particles, blocks, generator)

    def _predictor(
        self, particles: Particles, blocks: Blocks, generator: torch.Generator
    ) -> tuple[thinning.Predictor, Tensor] | None:
        """A cheap predictor of log weights, and the log weights of the `particles` so far.

        It is None if there are several components, or if a draw is too cheap for thinning to pay.
        """
        if self.components.labels or self.components.cost < TUNING.many_directions:
            return None
        weights = blocks.rows(particles.log_likelihood)
        # Every later draw gains from a better prediction, so this fit takes twice as many points.
        rows = weights.isfinite().nonzero()[: 2 * TUNING.regression_points, 0]
        some = blocks.particles(particles, rows)
        _, volumes, informed = self._notes(some)
        fitted = thinning.by_regression(self.model, self.rto, some.coordinates, informed, volumes)
        return fitted, weights

    def arrive(
        self, particles: Particles, families: Families, state: State, generator: torch.Generator
    ) -> Arrival | Unsuitable:
        """The final `particles` in the prior's coordinates, or the reason to give this start up.

        If a curved map folds, or the moves were slow, they first move by constrained HMC.
        """
        blocks, log_weights = families.blocks, particles.log_likelihood
        final = Particles.joined(blocks.each(lambda p: self.in_prior(particles[p.rows]), generator))
        if not any(rto.curved for rto in self.components.maps):
            return Arrival(final, log_weights)
        rows = _spaced(blocks, TUNING.regression_points, generator.device)
        fitted = (final.coordinates[:, : self.model.dim], self._notes(particles)[1])
        hmc = ConstrainedHMC.through(self.model, self.rto, *(blocks.rows(x, rows) for x in fitted))
        state.announce("probing for folds", TUNING.overhead_share / 2 * state.evaluations)
        lost_share, steps = self._probe(hmc, final, blocks, state, generator), 0
        slow = families.inflation(self.watched_in_prior(final)).max() > TUNING.relatives_inflation
        if lost_share <= TUNING.max_lost_share and (
            lost_share > TUNING.negligible_loss or self.incomplete or slow
        ):
            state.announce(
                "moving by constrained HMC",
                TUNING.max_inner_steps * blocks.count * self.components.cost,
            )
            steps = self._move_until_mixed(hmc, final, families, generator)
            log_weights = torch.cat(
                blocks.each(lambda p: self.weights_at(final[p.rows]), generator)
            )
            lost_share = float(blocks.rows(log_weights).isposinf().double().mean())
        if lost_share > TUNING.max_lost_share:
            return Unsuitable("the map folds, and cannot reach a part of the posterior")
        return Arrival(final, log_weights, steps)

    def is_all_but_exact(self, state: State) -> bool:
        """Whether one Laplace approximation, with a known noise, needed no moves."""
        simple = not (self.components.labels or self.rto.curved or len(self.rto.noisy))
        return simple and not state.stages[-1].steps

    def _walkers(self, final: Particles) -> Particles:
        """The `final` particles with the answers of the maps' model, which HMC moves under."""
        return final

    def _map_weights(self, walkers: Particles) -> Tensor:
        """The `walkers`' log weights under the maps' model; +inf where no draw can come."""
        points = walkers.coordinates.double()
        answers = self.model.of(points, walkers.predictions.double())
        return self.components.weights_at(self.model, points, answers)

    def weights_at(self, final: Particles) -> Tensor:
        """The log weights of any particles in the prior's coordinates."""
        return self._map_weights(final)

    def _moved(self, hmc: ConstrainedHMC, final: Particles, generator: torch.Generator) -> Tensor:
        """Move each of the `final` particles by one path of constrained HMC, in place.

        It returns `[n, 2]`: the chances that HMC, and then the exact model, accept the path.
        """
        return hmc.path(final, generator)[:, None].expand(-1, 2)

    def _probe(
        self,
        hmc: ConstrainedHMC,
        final: Particles,
        blocks: Blocks,
        state: State,
        generator: torch.Generator,
    ) -> float:
        """Move copies of some particles; return the share that goes where no draw can."""
        # Beside its steps, a probe costs about a draw to start, and two to be mapped there and
        # back.
        budget = TUNING.overhead_share / 2 * state.evaluations
        affordable = int(budget / (hmc.steps + 3) / self.components.cost)
        # Each of the two shares that matter should show as a couple of probes at least.
        count = int(min(max(affordable, 2 / TUNING.overhead_share), 2 / TUNING.negligible_loss))
        some = self._walkers(blocks.particles(final, _spaced(blocks, count, generator.device)))
        self.model.focus(self.rto.directions, self.rto.noisy, generator)
        hmc.adapt(float(hmc.path(some, generator).mean()))
        return float(self._map_weights(some).isposinf().double().mean())

    def _move_until_mixed(
        self, hmc: ConstrainedHMC, final: Particles, families: Families, generator: torch.Generator
    ) -> int:
        """Move all the `final` particles by constrained HMC; return the number of steps.

        They move until the accepted paths add up to the angle π, and they have mixed.
        """

        def move(piece: Piece) -> Tensor:
            return self._moved(hmc, final[piece.rows], piece.generator).sum(0)

        steps, total_angle, blocks = 0, 0.0, families.blocks
        while steps < 2 * TUNING.max_iterations and not (
            total_angle >= math.pi
            and self.at_the_end.met(families, self.watched_in_prior(final), steps)
        ):
            self.model.focus(self.rto.directions, self.rto.noisy, generator)
            accepted, passed = (blocks.total(blocks.each(move, generator)) / blocks.count).tolist()
            steps = steps + hmc.steps
            total_angle = total_angle + hmc.steps * hmc.angle * min(accepted, passed)
            hmc.adapt(accepted)
        return steps


def _resampling_inflation(weights: Tensor, watched: Tensor, kept: int) -> float:
    """By how much resampling `kept` particles would inflate the variance of their mean.

    If draw i gets cᵢ copies and deviates by dᵢ, that is Σ E[cᵢ²] dᵢ² / Σ E[cᵢ] dᵢ². The worst of
    the `watched` directions `[n, k]` counts.
    """
    copies, deviations = kept * weights, (watched - weights @ watched).square()
    squared_copies = copies.square() + copies.frac() * (1 - copies.frac())
    return float((squared_copies @ deviations / (copies @ deviations)).nan_to_num(1).max())


def _spaced(blocks: Blocks, count: int, device: torch.device) -> Tensor:
    """The row numbers of `count` evenly spaced particles, or of all if there are fewer."""
    count = min(count, blocks.count)
    return torch.arange(count, device=device) * blocks.count // count


def noted(mapped: Mapped, coordinates: Tensor, *more: Tensor) -> Particles:
    """The `mapped` draws as particles of `Linearised`, with `more` notes after the usual ones."""
    usual = (mapped.log_likelihood, mapped.log_volumes, mapped.informed)
    notes = torch.column_stack([*usual, torch.zeros_like(mapped.log_weights), *more])
    return Particles(coordinates, mapped.log_weights, mapped.predictions.to(coordinates), notes)
