"""The log evidence: from the layers' weights, and by bridge sampling from the fitted mixture."""

import math

import torch
from torch import Tensor

from torchsmc import draws
from torchsmc.mixture.fitting import Halves
from torchsmc.mixture.reference import CrossFit
from torchsmc.smc import doubts
from torchsmc.smc.paths import Arrival, Path
from torchsmc.smc.shards import Piece, Shards, view
from torchsmc.smc.state import Estimate, Ledger, Particles

#: Bridge sampling needs this many draws' worth of overlap before its error formula holds.
_LEAST_OVERLAP = 10
#: Draws are added to the bridge until its error is this, or they have cost this share of the run.
_SHARP = 0.04
_SHARE_OF_RUN = 0.1
#: Even weights that are all alike have been rounded.
_ROUNDING = 1e-9


def _inflation(correlation: float) -> float:
    """By how much a variance grows when each sample remembers the last this well."""
    kept = min(max(correlation, 0.0), 0.95)
    return (1 + kept) / (1 - kept)


def from_layers(ledger: Ledger, particles: int) -> Estimate:
    """The product of the layers' mean weights."""
    value, variance, correlation = ledger.log_support, ledger.support_variance, 0.0
    for number, layer in enumerate(ledger.layers):
        share = particles / (ledger.drawn or particles) if number == 0 else 1
        value += layer.log_increment
        variance += share * max(1 / layer.ess - 1 / particles, 0) * _inflation(correlation)
        correlation = layer.correlation
    return Estimate(value, max(math.sqrt(variance), _ROUNDING))


def lag_allowance(ledger: Ledger) -> float:
    """How far `from_layers` may fall short because the particles trailed each layer's target.

    This is a rule of thumb, from comparing it with sharp bridge estimates.
    """
    return 0.3 * sum(layer.correlation for layer in ledger.layers[:-1])


def bridge(at_posterior: Tensor, at_reference: Tensor, correlation: float) -> Estimate:
    """Meng and Wong's optimal bridge, with Frühwirth-Schnatter's error.

    Both arguments are log (likelihood × prior / q): at draws from the posterior, and from q.
    """
    counts = len(at_posterior), len(at_reference)
    odds = math.log(counts[0] / counts[1])
    centre = at_posterior.median()
    first, second = at_posterior - centre + odds, at_reference - centre + odds
    # The balance below falls as the evidence rises, so bisection cannot miss its root.
    low, width = first.new_tensor(-1024.0), 2048.0
    for _ in range(45):
        width /= 2
        middle = low + width
        low = middle.where(
            (second - middle).sigmoid().sum() > (middle - first).sigmoid().sum(), low
        )
    inside, outside = (low - first).sigmoid(), (second - low).sigmoid()
    relative = [part.var() / part.mean().square() / len(part) for part in (inside, outside)]
    variance = relative[0] * _inflation(correlation) + relative[1]
    value, error, overlap = torch.stack([low + centre, variance.sqrt(), outside.sum()]).tolist()
    return Estimate(value, error if overlap >= min(_LEAST_OVERLAP, counts[1] / 8) else math.inf)


def from_bridge(
    particles: Particles,
    shards: Shards,
    fit: CrossFit,
    path: Path,
    ledger: Ledger,
    generator: torch.Generator,
) -> Estimate:
    """Bridge between the final particles and fresh draws from the references they moved under.

    Draws are added until the estimate is sharp, or they have cost a fair share of the run.
    """
    count, like = shards.count, particles.coordinates
    logs = shards.each(lambda piece: fit.log_ratio(like[piece.rows], piece.first), generator)
    at_posterior = shards.rows(particles.log_likelihood - torch.cat(logs))
    before, correlation = ledger.exact_evaluations, ledger.layers[-1].correlation
    if ledger.start != "prior":  # The correlation that would inflate a variance as much.
        correlation = (max(ledger.inflation) - 1) / (max(ledger.inflation) + 1)
    at_reference: list[Tensor] = []
    drawn, each = 0, math.ceil(min(count, max(500, count // 2), 10_000) / 2)

    def draw(piece: Piece) -> Tensor:
        reference, size = fit.references[piece.first >= each], piece.rows.stop - piece.rows.start
        noise = draws.normal((size, like.shape[1]), piece.generator, like.dtype)
        fresh = path.evaluate(reference.draw(noise, piece.generator))
        return fresh.log_likelihood - reference.log_ratio(fresh.coordinates)

    while True:
        drawers = Shards.of(shards.ranks, 2 * each, path.block)
        at_reference.append(
            drawers.rows(torch.cat([at_posterior[:0], *drawers.each(draw, generator)]))
        )
        drawn += 2 * each
        estimate = bridge(at_posterior, torch.cat(at_reference), correlation)
        each = drawn // 2
        dear = 2 * (ledger.exact_evaluations - before) > _SHARE_OF_RUN * before
        if estimate.error <= _SHARP or dear or drawn > 16 * count:
            return estimate


def settled(
    layered: Estimate,
    arrival: Arrival,
    shards: Shards,
    fit: CrossFit | None,
    path: Path,
    ledger: Ledger,
    generator: torch.Generator,
) -> tuple[Estimate, list[str]]:
    """The better of the layers' estimate and the bridge's, and any doubts about it."""
    particles = arrival.own
    direct = ledger.start != "prior" and len(ledger.layers) == 1 and not arrival.steps
    if direct and layered.error <= _SHARP:  # Fresh draws with even weights need no second opinion.
        return layered, []
    if fit is None:
        equal = particles.log_likelihood.new_full((shards.count,), 1 / shards.count)
        fit = Halves(view(shards, particles.coordinates), equal, generator).position_fit()
    bridged = from_bridge(particles, shards, fit, path, ledger, generator)
    # The layers know nothing of the share of the posterior that their start could not reach.
    unreached = -math.log1p(
        -float(shards.rows(particles.log_likelihood).isposinf().double().mean())
    )
    layered, allowance = layered._replace(value=layered.value + unreached), lag_allowance(ledger)
    lagging = layered._replace(error=math.hypot(layered.error, allowance / 2))
    best = min(bridged, lagging, key=lambda estimate: estimate.error)
    if doubts.disagree(layered, bridged, allowance):
        # The layers' estimate of Z is unbiased, so it is hardly ever twenty times too large.
        value = layered.value if layered.value > bridged.value + 3 else best.value
        best = Estimate(value, abs(layered.value - bridged.value) / math.sqrt(2))
    return best, list(doubts.about_evidence(layered, bridged, allowance))
