"""A seeded family of hard problems, each with its evidence and some shares of its posterior.

The answers come from closed forms and quadrature, or from importance sampling with a proposal that
knows the problem. None of them uses the sampler.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import torch
from scipy import optimize, special, stats
from torch import Tensor

import torchsmc
from benchmarks import slcp
from torchsmc import GaussianLikelihood, GaussianPrior, JointPrior, LogNormalPrior

Random = np.random.Generator
AXIS = np.linspace(-7, 7, 2801)
LOG_PRIOR = stats.norm.logpdf(AXIS) + math.log(AXIS[1] - AXIS[0])


@dataclass
class Hard:
    """A problem and its answer.

    Attributes:
        events: From the samples' values to whether each lies in some parts, `[n, parts]`.
        shares: The posterior's mass in each of those parts.
        error: The standard error of `log_evidence`, if that was sampled.
    """

    prior: Any
    likelihood: Any
    events: Callable[[Any], Tensor]
    shares: np.ndarray
    log_evidence: float
    error: float = 0.0

    def as_callable(self, with_gradient: bool) -> "Hard":
        """The same problem, with a likelihood that shows no residuals and perhaps no gradient."""
        given = self.likelihood

        def plain(values: Any) -> Tensor:
            with torch.set_grad_enabled(with_gradient and torch.is_grad_enabled()):
                return given(values)

        return Hard(self.prior, plain, self.events, self.shares, self.log_evidence, self.error)


def _normal(count: int, std: float = 1.0) -> Any:
    return GaussianPrior(torch.zeros(count), std**2)


def _uniform(low: Any, high: Any) -> Any:
    ends = (torch.tensor(each, dtype=torch.float64) for each in (low, high))
    return torchsmc.DistributionPrior(torch.distributions.Uniform(*ends))


def _by_quantiles(
    statistic: Callable[[Any], Tensor], nodes: np.ndarray, logs: np.ndarray
) -> tuple[Callable[[Any], Tensor], np.ndarray, float]:
    """The events, shares and log evidence, from prior × likelihood at a `statistic`'s `nodes`."""
    cumulative = np.cumsum(special.softmax(logs))
    rows = np.searchsorted(cumulative, [0.05, 0.25, 0.5, 0.9]).clip(max=len(nodes) - 2)
    edges = torch.tensor((nodes[rows] + nodes[rows + 1]) / 2)
    return (
        lambda values: statistic(values).reshape(-1, 1) < edges,
        cumulative[rows],
        float(special.logsumexp(logs)),
    )


def _linear_evidence(data: np.ndarray, root: np.ndarray, scale: Any, noise: Any) -> np.ndarray:
    """log N(data; 0, scale² root rootᵀ + noise² I), for arrays of the `scale` or the `noise`."""
    values, axes = np.linalg.eigh(root @ root.T)
    variances = np.square(scale)[..., None] * values.clip(min=0) + np.square(noise)[..., None]
    return stats.norm.logpdf(data @ axes, scale=np.sqrt(variances)).sum(-1)


def with_unknown_noise(random: Random, matrix: np.ndarray) -> Hard:
    """A linear model with this `matrix`, whose data have an unknown noise."""
    median, log_std = 0.1, float(random.choice([1.0, 1.5, 2.0]))
    count, dim = matrix.shape
    data = matrix @ random.normal(size=dim) + 10 ** random.uniform(-1.7, -0.5) * random.normal(
        size=count
    )
    levels, mixing = median * np.exp(log_std * AXIS), torch.tensor(matrix.T)
    return Hard(
        JointPrior(x=_normal(dim), noise=LogNormalPrior(median, log_std)),
        GaussianLikelihood(lambda v: v["x"] @ mixing, data, lambda v: v["noise"]),
        *_by_quantiles(
            lambda v: v["noise"], levels, LOG_PRIOR + _linear_evidence(data, matrix, 1.0, levels)
        ),
    )


def noise_direct(random: Random) -> Hard:
    """Each unknown is measured once, with an unknown noise."""
    return with_unknown_noise(random, np.eye(int(random.choice([5, 10, 20, 30]))))


def noise_few_data(random: Random) -> Hard:
    """There are more unknowns than data, and the noise is unknown."""
    count = int(random.choice([4, 8, 15]))
    dim = count + int(random.choice([2, 10, 25]))
    return with_unknown_noise(random, random.normal(size=(count, dim)) / math.sqrt(dim))


def noise_many_data(random: Random) -> Hard:
    """There are a few more data than unknowns, or many more, and the noise is unknown."""
    dim = int(random.choice([3, 10, 20]))
    return with_unknown_noise(
        random, random.normal(size=(dim + int(random.choice([1, 3, 40])), dim)) / math.sqrt(dim)
    )


def funnel(random: Random) -> Hard:
    """Neal's funnel, centred: some means about zero with an unknown spread, and perhaps data."""
    dim, std, wide = int(random.choice([4, 9, 15])), random.uniform(1.5, 3), 3.0
    noise = float(random.choice([1.0, 10.0]))
    data = noise * random.normal(size=dim) * 0.8
    seen = torch.distributions.Normal(torch.tensor(data), noise)

    def likelihood(v: Any) -> Tensor:
        scatter = -(v["x"].square() * (-v["v"]).exp() + v["v"] + math.log(2 * math.pi)) / 2
        return (scatter + seen.log_prob(v["x"])).sum(1)

    spreads = np.exp(std * AXIS)[:, None]
    logs = stats.norm.logpdf(0, scale=np.sqrt(wide**2 + spreads))
    logs = logs + stats.norm.logpdf(data, scale=np.sqrt(1 / (wide**-2 + 1 / spreads) + noise**2))
    prior = JointPrior(v=_normal(1, std), x=_normal(dim, wide))
    return Hard(
        prior, likelihood, *_by_quantiles(lambda v: v["v"], std * AXIS, LOG_PRIOR + logs.sum(1))
    )


def unknown_std(random: Random) -> Hard:
    """The model multiplies its unknowns by an unknown scale, and the data are precise."""
    count, dim = int(random.choice([3, 8, 15])), int(random.choice([5, 15, 30]))
    matrix, noise = (
        random.normal(size=(count, dim)) / math.sqrt(dim),
        10 ** random.uniform(-1.7, -0.5),
    )
    data = matrix @ random.normal(size=dim) * math.exp(random.normal()) + noise * random.normal(
        size=count
    )
    scales, mixing = np.exp(AXIS), torch.tensor(matrix.T)
    return Hard(
        JointPrior(x=_normal(dim), std=LogNormalPrior(1.0, 1.0)),
        GaussianLikelihood(lambda v: v["std"].reshape(-1, 1) * v["x"] @ mixing, data, noise),
        *_by_quantiles(
            lambda v: v["std"], scales, LOG_PRIOR + _linear_evidence(data, matrix, scales, noise)
        ),
    )


def _sparse_data(random: Random, count: int) -> np.ndarray:
    data, large = random.normal(size=count), max(count // 5, 1)
    data[:large] = random.choice([-1, 1], large) * random.uniform(3.5, 5.5, large)
    return data


def heavy_tails(random: Random) -> Hard:
    """Means with a narrow Cauchy prior, of which a few are far from zero."""
    count, scale = int(random.choice([5, 10, 20])), float(random.choice([0.01, 0.05]))
    data, nodes = _sparse_data(random, count), np.arange(-15, 15, 5e-4) + 2.5e-4
    logs = (
        stats.cauchy.logpdf(nodes, scale=scale)
        + stats.norm.logpdf(data[:, None], nodes)
        + math.log(5e-4)
    )
    prior = torchsmc.DistributionPrior(
        torch.distributions.Cauchy(torch.zeros(count).double(), scale)
    )
    shares = special.softmax(logs, 1)[:4] @ (np.abs(nodes) > 1)
    likelihood = GaussianLikelihood(lambda x: x, data, 1.0)
    return Hard(
        prior, likelihood, lambda x: x[:, :4].abs() > 1, shares, special.logsumexp(logs, 1).sum()
    )


def horseshoe(random: Random) -> Hard:
    """Each mean has a scale of its own, with a half-Cauchy prior."""
    count, scale = int(random.choice([3, 5, 10])), float(random.choice([0.05, 0.3]))
    data, scales = _sparse_data(random, count), scale / np.tan(math.pi / 2 * stats.norm.sf(AXIS))
    logs = LOG_PRIOR + stats.norm.logpdf(data[:, None], scale=np.hypot(scales, 1))
    local = torch.distributions.HalfCauchy(torch.full((count,), scale).double())
    return Hard(
        JointPrior(scales=local, x=_normal(count)),
        GaussianLikelihood(lambda v: v["scales"] * v["x"], data, 1.0),
        lambda v: v["scales"][:, :3] > 1,
        special.softmax(logs, 1)[:3] @ (scales > 1),
        special.logsumexp(logs, 1).sum(),
    )


def _process(random: Random, latent: bool) -> Hard:
    """A process on a line with an unknown length and noise. Its ripples may be signal or noise."""
    count, modes = int(random.choice([8, 12, 20])), 16
    places, waves = np.sort(random.uniform(size=count)), np.arange(modes)
    data = np.sin(4 * places + random.normal()) + random.uniform(0.2, 0.5) * np.sin(
        random.uniform(15, 30) * places
    )
    data += 0.05 * random.normal(size=count)
    basis, frequencies = (
        torch.tensor(np.cos(math.pi * np.outer(places, waves))),
        torch.tensor(math.pi * waves),
    )

    def amplitudes(length: Tensor) -> Tensor:
        return torch.nn.functional.normalize(
            (1 + (length.reshape(-1, 1) * frequencies) ** 2 / 9) ** -2.5
        )

    lengths, levels = 0.3 * np.exp(AXIS[::10]), 0.1 * np.exp(1.2 * AXIS)
    roots = (basis * amplitudes(torch.tensor(lengths))[:, None]).numpy()
    logs = np.stack([_linear_evidence(data, root, 1.0, levels) for root in roots])
    logs = special.logsumexp(logs + (LOG_PRIOR[::10] + math.log(10))[:, None], 0) + LOG_PRIOR
    answer = _by_quantiles(lambda v: v["noise"], levels, logs)
    unknown = {"length": LogNormalPrior(0.3, 1.0), "noise": LogNormalPrior(0.1, 1.2)}
    if latent:
        likelihood = GaussianLikelihood(
            lambda v: amplitudes(v["length"]) * v["x"] @ basis.T, data, lambda v: v["noise"]
        )
        return Hard(JointPrior(x=_normal(modes), **unknown), likelihood, *answer)

    def marginal(v: Any) -> Tensor:
        root = basis * amplitudes(v["length"])[:, None]
        covariance = root @ root.mT + v["noise"].reshape(-1, 1, 1) ** 2 * torch.eye(count)
        factor = torch.linalg.cholesky_ex(covariance).L
        normal = torch.distributions.MultivariateNormal(
            0 * root[..., 0], scale_tril=factor, validate_args=False
        )
        return normal.log_prob(torch.tensor(data))

    return Hard(JointPrior(**unknown), marginal, *answer)


def latent_process(random: Random) -> Hard:
    """A Gaussian process with an unknown length and noise, whose coefficients are sampled."""
    return _process(random, latent=True)


def marginal_process(random: Random) -> Hard:
    """A Gaussian process with an unknown length and noise, whose values are integrated out."""
    return _process(random, latent=False)


def spot(random: Random) -> Hard:
    """A spot in an image, at an unknown place."""
    side, width = int(random.choice([12, 20])), random.uniform(0.4, 0.8)
    pixels, noise = torch.linspace(0, 1, side, dtype=torch.float64), random.uniform(0.05, 0.2)

    def profile(at: Tensor) -> Tensor:
        return (-(((at[:, None] - pixels) * side / width) ** 2) / 2).exp()

    def image(at: Tensor) -> Tensor:
        return (profile(at[:, 0])[:, :, None] * profile(at[:, 1])[:, None]).flatten(1)

    data = image(torch.tensor(random.uniform(0.1, 0.9, (1, 2))))[0] + noise * torch.tensor(
        random.normal(size=side**2)
    )
    nodes = (torch.arange(2000).double() + 0.5) / 2000
    along = profile(nodes)
    energy = along.square().sum(1)
    logs = (along @ data.view(side, side) @ along.T - energy[:, None] * energy / 2) / noise**2
    logs = (
        logs.logsumexp(1).numpy() + stats.norm.logpdf(data, scale=noise).sum() - 2 * math.log(2000)
    )
    likelihood = GaussianLikelihood(image, data, noise)
    return Hard(
        _uniform([0.0, 0.0], [1.0, 1.0]),
        likelihood,
        *_by_quantiles(lambda x: x[:, 0], nodes.numpy(), logs),
    )


def spectral_line(random: Random) -> Hard:
    """A wave of unknown frequency and amplitudes, at uneven times; or a narrow peak."""
    count, noise, is_wave = 60, random.uniform(0.1, 0.4), random.uniform() < 0.5
    times = torch.tensor(
        np.sort(random.uniform(size=count)) if is_wave else np.linspace(0, 1, count)
    )
    top = float(random.choice([100, 400]))

    def shapes(at: Tensor) -> Tensor:
        if is_wave:
            return torch.stack(
                [(top * at[:, None] * times).sin(), (top * at[:, None] * times).cos()], 2
            )
        peak = (-(((at[:, None] - times) * count / 0.7) ** 2) / 2).exp()
        return torch.stack([2 * peak, torch.ones_like(peak)], 2)

    data = shapes(torch.tensor([random.uniform(0.1, 0.9)]))[0] @ torch.tensor([1.0, 0.3]).double()
    data += noise * torch.tensor(random.normal(size=count))
    nodes = (torch.arange(50_000).double() + 0.5) / 50_000
    scatter = torch.distributions.LowRankMultivariateNormal(
        0 * data, shapes(nodes), noise**2 + 0 * data
    )
    return Hard(
        JointPrior(at=_uniform([0.0], [1.0]), sizes=_normal(2)),
        GaussianLikelihood(
            lambda v: (shapes(v["at"][:, 0]) @ v["sizes"][..., None])[..., 0], data, noise
        ),
        *_by_quantiles(
            lambda v: v["at"], nodes.numpy(), scatter.log_prob(data).numpy() - math.log(len(nodes))
        ),
    )


def labels(random: Random) -> Hard:
    """The places of two to four peaks, or the means of a mixture, which have no order."""
    count, as_peaks = int(random.choice([2, 3, 3, 4])), random.uniform() < 0.5
    truth, prior = (
        np.linspace(-2.4, 2.4, count) + 0.3 * random.normal(size=count),
        _normal(count, 2.0),
    )
    axis, points = (
        torch.linspace(-5, 5, 40).double(),
        torch.tensor(np.repeat(truth, 12) + 0.4 * random.normal(size=12 * count)),
    )

    def peaks(x: Tensor) -> Tensor:
        return (-((x[..., None] - axis) ** 2) / 0.5).exp().sum(1)

    def mixture(x: Tensor) -> Tensor:
        logs = -(((x[..., None] - points) / 0.4) ** 2) / 2 - math.log(
            0.4 * count * math.sqrt(2 * math.pi)
        )
        return logs.logsumexp(1).sum(1)

    data = peaks(torch.tensor(truth)[None])[0] + 0.15 * torch.tensor(random.normal(size=len(axis)))
    likelihood: Any = GaussianLikelihood(peaks, data, 0.15) if as_peaks else mixture

    def log_joint(x: np.ndarray) -> np.ndarray:
        return likelihood(torch.tensor(x)).numpy() + stats.norm.logpdf(x, scale=2).sum(1)

    mode = optimize.minimize(lambda x: -log_joint(x[None])[0], truth).x
    proposal = stats.multivariate_t(mode, 0.12**2 * np.eye(count), df=4, seed=random)
    drawn = proposal.rvs(60_000)
    weights = np.exp((logs := log_joint(drawn) - proposal.logpdf(drawn)) - logs.max()) * (
        np.diff(drawn) > 0
    ).all(1)
    orders = torch.tensor(list(permutations(range(count))))
    log_evidence = logs.max() + math.log(weights.mean() * len(orders))
    error, shares = (
        weights.std() / weights.mean() / len(weights) ** 0.5,
        np.full(len(orders), 1 / len(orders)),
    )
    return Hard(
        prior,
        likelihood,
        lambda x: (x.argsort(1)[:, None] == orders).all(2),
        shares,
        log_evidence,
        error,
    )


def shell(random: Random) -> Hard:
    """The distance from some point is measured closely, so the posterior is a thin shell."""
    dim, offset, noise = (
        int(random.choice([2, 4, 10])),
        random.uniform(0.3, 1.2),
        10 ** random.uniform(-2.3, -1.3),
    )
    radius, centre = math.sqrt(dim) * random.uniform(0.8, 1.4), offset * torch.eye(dim).double()[0]
    angles, radii = (np.arange(1000) + 0.5) * math.pi / 1000, radius + noise * AXIS[::20, None]
    logs = -(radii**2 + 2 * radii * offset * np.cos(angles) + offset**2) / 2 + (dim - 1) * np.log(
        radii
    )
    logs += (dim - 2) * np.log(np.sin(angles)) + (
        LOG_PRIOR[::20, None] + math.log(20 * math.pi / 1000)
    )
    logs += (
        math.log(2)
        + (dim - 1) / 2 * math.log(math.pi)
        - special.gammaln((dim - 1) / 2)
        - dim / 2 * math.log(2 * math.pi)
    )
    return Hard(
        _normal(dim),
        GaussianLikelihood(lambda x: (x - centre).norm(dim=1, keepdim=True), [radius], noise),
        *_by_quantiles(
            lambda x: torch.nn.functional.normalize(x - centre)[:, 0].acos(),
            angles,
            special.logsumexp(logs, 0),
        ),
    )


def sheets(random: Random) -> Hard:
    """SLCP, whose four points often lie near a line. Its four modes are then thin sheets."""
    generator = torch.Generator().manual_seed(
        int(random.integers(1, 4)) if random.uniform() < 0.5 else int(random.integers(2**31))
    )
    points = slcp.points_of(slcp.PRIOR.sample(1, generator)[0], generator)
    likelihood, count = slcp.likelihood_of(points), 400_000
    proposal = stats.multivariate_t([-0.5, -0.5, 0], np.diag([1, 1, 4]), df=3, seed=random)
    for _ in range(3):
        # It draws the sizes' logarithms and the correlation, and then the mean given those.
        drawn = torch.tensor(proposal.rvs(count))
        roots, angle = drawn[:, :2].exp(), drawn[:, 2:]
        first, second = torch.randn(2, count, 1, generator=generator, dtype=torch.float64)
        white = torch.cat([first, angle.tanh() * first + second / angle.cosh()], 1)
        values = torch.cat([points.mean(0) + roots**2 / 2 * white, roots, angle], 1)
        density = (-(first**2 + second**2) / 2 + angle.cosh().log())[:, 0] - math.log(2 * math.pi)
        density += torch.tensor(proposal.logpdf(drawn)) - (roots**3 / 2).log().sum(1)
        logs = (likelihood(values) - density + math.log(4 / 6**5)).nan_to_num(-math.inf)
        logs = logs.where((values.abs() < 3).all(1), -math.inf)
        weights = (logs - logs.max()).exp()
        centre, spread = weights @ drawn / weights.sum(), drawn.T.cov(aweights=weights.sqrt())
        proposal = stats.multivariate_t(centre, spread, df=3, seed=random)
    order = roots[:, 0].argsort()
    cumulative = weights[order].cumsum(0) / weights.sum()
    edges = roots[order, 0][torch.searchsorted(cumulative, torch.tensor([0.1, 0.5]).double())]

    def events(x: Tensor) -> Tensor:
        signs = 2 * (x[:, 2:3] > 0) + (x[:, 3:4] > 0)
        return torch.cat([signs == torch.arange(4), x[:, 2:3].abs() < edges], 1)

    log_evidence, error = (
        logs.max() + weights.mean().log(),
        weights.std() / weights.mean() / count**0.5,
    )
    return Hard(
        slcp.PRIOR,
        likelihood,
        events,
        np.array([0.25] * 4 + [0.1, 0.5]),
        float(log_evidence),
        float(error),
    )


KINDS = {
    kind.__name__: kind
    for kind in (
        *(
            noise_direct,
            noise_few_data,
            noise_many_data,
            funnel,
            unknown_std,
            heavy_tails,
            horseshoe,
        ),
        *(latent_process, marginal_process, spot, spectral_line, labels, shell, sheets),
    )
}
FORMS = ("residuals", "callable", "residuals", "no gradient")


def problem(number: int) -> tuple[str, str, Hard]:
    """The problem of that `number`, with the names of its kind and of its likelihood's form."""
    turn, kind = divmod(number, len(KINDS))
    name, form = list(KINDS)[kind], FORMS[turn % len(FORMS)]
    made = KINDS[name](np.random.default_rng(number))
    if form == "residuals" and isinstance(made.likelihood, GaussianLikelihood):
        return name, form, made
    form = "callable" if form == "residuals" else form
    return name, form, made.as_callable(form == "callable")


def share_score(made: Hard, values: Any, worth: float) -> float:
    """The worst share's error, in the standard errors of so many independent draws."""
    found = made.events(values).double().mean(0).numpy()
    errors = np.sqrt((made.shares * (1 - made.shares) + 1 / worth) / worth)
    return float((np.abs(found - made.shares) / errors).max())


def is_right(made: Hard, score: float, log_evidence: float, stated_error: float) -> bool:
    """Whether the shares are within four errors, and log Z within 0.15 or three stated errors."""
    slack = max(0.15, 3 * math.hypot(stated_error, made.error))
    return score < 4 and abs(log_evidence - made.log_evidence) < slack
