"""What a researcher imports, each against a closed form."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as d

import torchsmc
from tests.helpers import LinearGaussian
from tests.priors.test_waves import matern, root_of
from torchsmc import (
    DistributionPrior,
    FieldPrior,
    GaussianLikelihood,
    GaussianPrior,
    Grid,
    InputError,
    JointPrior,
    LogNormalPrior,
    PointValues,
    Posterior,
)

MIXED = d.MixtureSameFamily(
    d.Categorical(torch.tensor([0.3, 0.7])), d.Normal(torch.tensor([-2.0, 1]), 0.5)
)


@pytest.mark.parametrize(
    ("given", "cdf"),
    [
        (d.Gamma(0.7, 2.0), stats.gamma(0.7, scale=0.5).cdf),
        (d.Beta(2.0, 5.0), stats.beta(2, 5).cdf),
        (d.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2).cdf),
        (d.Uniform(-1.0, 3.0), stats.uniform(-1, 4).cdf),
        (d.LogNormal(0.5, 2.0), stats.lognorm(2, scale=np.exp(0.5)).cdf),
        (d.HalfCauchy(2.0), stats.halfcauchy(scale=2).cdf),
        (d.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2).cdf),
        (d.Independent(d.Weibull(torch.ones(2), 1.5), 1), stats.weibull_min(1.5).cdf),
        (MIXED, lambda x: 0.3 * stats.norm.cdf(x, -2, 0.5) + 0.7 * stats.norm.cdf(x, 1, 0.5)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_torch_distribution_keeps_its_law_and_has_a_gradient(given, cdf, generator):
    prior = DistributionPrior(given)
    values = prior.sample(4000, generator)
    assert (
        values.shape == (4000, *given.event_shape)
        and stats.kstest(values.flatten(), cdf).pvalue > 1e-3
    )
    z = (
        torch.linspace(-3.1, 3, 9, dtype=torch.float64)[:, None]
        .repeat(1, prior.dim)
        .requires_grad_()
    )
    (slopes,) = torch.autograd.grad(prior(z).sum(), z)
    expected = (prior(z + 1e-5) - prior(z - 1e-5)).view_as(z) / 2e-5
    torch.testing.assert_close(slopes, expected, rtol=1e-3, atol=1e-6)


def test_conjugate_pairs():
    prior = JointPrior(rate=d.Gamma(2.0, 1.0), chance=d.Beta(2.0, 3.0), count=d.Poisson(3.0))

    def likelihood(v):
        return 9 * v["rate"].log() - 4 * v["rate"] + 7 * v["chance"].log() + (1 - v["chance"]).log()

    posterior = torchsmc.sample(prior, likelihood, particles=2000, seed=0)
    exact = {
        "rate": stats.gamma(11, scale=0.2),
        "chance": stats.beta(9, 4),
        "count": stats.poisson(3),
    }
    for name, law in exact.items():
        assert posterior.mean[name] == pytest.approx(law.mean(), abs=4.5 * law.std() / 1000**0.5)
    evidence = np.log(3628800 / 5**11 * 12 * 40320 * 6 / 479001600)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.12)
    with pytest.raises(InputError, match="Dirichlet"):
        DistributionPrior(d.Dirichlet(torch.ones(3)))


def test_an_anisotropic_field_lies_at_its_angle():
    prior = FieldPrior.from_correlation(Grid((20, 20)), 2.0, (0.8, 0.3), mean=1.0, angle=45)
    root = (root_of(prior) - 1).reshape(-1, 21, 21) / 2
    for node, length in (((13, 13), 0.8), ((13, 7), 0.3)):
        assert root[:, 10, 10] @ root[:, *node] == pytest.approx(
            matern(0.15 * 2**0.5 / length, 1), abs=0.03
        )
    z = torch.ones(1, prior.dim, dtype=torch.float64)
    torch.testing.assert_close(prior.restricted(Grid((10, 5)))(z), prior(z)[:, ::2, ::4])


@pytest.mark.parametrize("length", [0.5, (0.5, 0.5, 0.25)])
def test_three_dimensions(length, tmp_path):
    grid = Grid((10, 8, 12), [(0, 1), (0, 1), (0, 0.6)])
    prior = FieldPrior.from_correlation(grid, 1.5, length, smoothness=1.5)
    points = [(0.4, 0.5, 0.3), (0.6, 0.5, 0.3), (0.43, 0.21, 0.17)]
    read = PointValues(grid, points)
    np.testing.assert_allclose(
        read((grid.nodes @ torch.tensor([1.0, 2, 3]).double())[None])[0], np.dot(points, [1, 2, 3])
    )
    zero = torch.zeros(1, prior.dim, dtype=torch.float64)
    root = torch.autograd.functional.jacobian(lambda z: read(prior(z))[0], zero)[:, 0].T.numpy()
    np.testing.assert_allclose(
        (root.T @ root)[0, :2] / 1.5**2, [1, matern(0.2 / 0.5, 1.5)], atol=0.06
    )
    posterior = torchsmc.sample(
        prior, GaussianLikelihood(read, [1, 0, 2], 0.3), particles=300, seed=0
    )
    exact = stats.multivariate_normal([0, 0, 0], root.T @ root + 0.09 * np.eye(3)).logpdf([1, 0, 2])
    assert posterior.log_evidence == pytest.approx(exact, abs=0.05)
    posterior.save(tmp_path)
    assert Posterior.load(tmp_path).grids["u"] == grid


@pytest.mark.long
def test_an_unknown_std_and_length_against_quadrature(generator):
    grid, hyper = Grid((40,)), {"std": LogNormalPrior(1, 0.5), "length": LogNormalPrior(0.3, 0.5)}
    prior, read = (
        FieldPrior.from_correlation(grid, **hyper),
        PointValues(grid, np.linspace(0, 1, 15)),
    )
    data = read(prior.sample(1, generator)["u"])[0] + 0.1 * torch.randn(15, generator=generator)
    nodes, logs = torch.cartesian_prod(*[torch.linspace(-4, 4, 21).double()] * 2), []
    for node in nodes:
        root = read(prior(torch.cat([node.expand(41, 2), torch.eye(41)], 1))["u"]).numpy()
        logs.append(stats.multivariate_normal(cov=root.T @ root + 0.01 * np.eye(15)).logpdf(data))
    weights = np.exp(logs) * stats.norm.pdf(nodes).prod(1) * 0.4**2
    posterior = torchsmc.sample(
        prior, GaussianLikelihood(lambda v: read(v["u"]), data, 0.1), seed=0
    )
    assert posterior.start == "linearised" and posterior.grids == {"u": grid}
    assert posterior.log_evidence == pytest.approx(np.log(weights.sum()), abs=0.15)
    np.testing.assert_allclose(
        posterior.coordinates[:, :2].mean(0), weights @ nodes.numpy() / weights.sum(), atol=0.15
    )
    with pytest.raises(InputError, match="needs a part 'size'"):
        JointPrior(u=FieldPrior.from_correlation(grid, "size", 0.3))


@pytest.mark.parametrize("kind", ["correlated", "complex", "both", "numpy"])
def test_correlated_and_complex_data(kind):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(4, 3)) + 1j * random.normal(size=(4, 3))
    data = matrix @ random.normal(size=3) + 0.3 * random.normal(size=4)
    lags = np.abs(np.arange(4)[:, None] - np.arange(4))
    covariance = (
        0.2 * 0.8**lags if kind in ("correlated", "both") else np.diag([0.1, 0.2, 0.3, 0.4])
    )
    errors = (
        {"covariance": covariance} if covariance[0, 1] else {"noise": np.diag(covariance) ** 0.5}
    )
    real = (
        np.vstack([matrix.real, matrix.imag]),
        np.append(data.real, data.imag),
        np.kron(np.eye(2), covariance),
    )
    if kind == "correlated":
        matrix, data, _ = real = matrix.real, data.real, covariance

    def forward(x):
        return x.to((own := torch.tensor(matrix)).dtype) @ own.T

    model = torchsmc.NumpyModel(lambda x: matrix @ x, workers=1) if kind == "numpy" else forward
    likelihood = GaussianLikelihood(model, data, **errors)
    posterior = torchsmc.sample(GaussianPrior([0.0] * 3, 1), likelihood, seed=0)
    whole = real[0] @ real[0].T + real[2]
    assert posterior.log_evidence == pytest.approx(
        stats.multivariate_normal(cov=whole).logpdf(real[1]), abs=0.03
    )
    gaps = posterior.mean.numpy() - real[0].T @ np.linalg.solve(whole, real[1])
    assert (np.abs(gaps) < 4.5 * posterior.std.numpy() / 500**0.5).all()
    np.testing.assert_allclose(
        (posterior.replicates - posterior.predictions).T.cov(), real[2], atol=0.06
    )


def test_an_imaginary_part_is_never_dropped():
    with pytest.raises(InputError, match="must be real"):
        GaussianLikelihood(lambda x: 1j * x, [1.0], 0.1)(torch.ones(2, 1))
    with pytest.raises(InputError, match="positive definite"):
        GaussianLikelihood(lambda x: x, [1.0, 2.0], covariance=np.ones((2, 2)))


@pytest.mark.parametrize("noise", [0.3, 5.0])
@pytest.mark.parametrize("hidden", [False, True])
def test_laplace_is_exact_for_a_linear_model(hidden, noise, tmp_path):
    case = LinearGaussian(noise=noise)
    likelihood = (lambda x: case.likelihood(x)) if hidden else case.likelihood
    found = torchsmc.laplace(case.prior, likelihood, 4000, seed=0)
    np.testing.assert_allclose(found.map, case.mean, atol=1e-4)
    np.testing.assert_allclose(
        found.samples.T.cov(), case.covariance, atol=0.1 * case.covariance.max()
    )
    assert found.log_evidence == pytest.approx(case.log_evidence, abs=1e-4) and not found.exact
    found.save(tmp_path)
    assert torch.equal(Posterior.load(tmp_path).map, found.map)


@pytest.mark.parametrize("hidden", [False, True])
def test_a_start_from_an_earlier_result(hidden):
    case = LinearGaussian(dim=6, data=7, noise=0.05)
    fewer = GaussianLikelihood(lambda x: case.forward(x)[:, :6], case.data[:6], 0.05)
    earlier, likelihood = (
        torchsmc.sample(case.prior, fewer, seed=0),
        case.black_box if hidden else case.likelihood,
    )
    posterior = torchsmc.sample(case.prior, likelihood, seed=1, start=earlier, thorough=False)
    case.check(posterior)
    torch.testing.assert_close(posterior.log_likelihood, case.likelihood(posterior.samples))
    afresh = torchsmc.sample(case.prior, likelihood, seed=1, thorough=False)
    assert posterior.exact_evaluations < (0.4 if hidden else 1.1) * afresh.exact_evaluations
    with pytest.raises(InputError, match="another prior"):
        torchsmc.sample(GaussianPrior([0.0] * 6, 1), likelihood, start=earlier)


def test_predict_and_compare():
    cases = {"narrow": LinearGaussian(), "other data": LinearGaussian(seed=1)}
    results = {name: torchsmc.sample(c.prior, c.likelihood, seed=0) for name, c in cases.items()}
    case, first = cases["narrow"], results["narrow"]
    torch.testing.assert_close(first.predict(case.forward, 300), first.predictions)
    assert first.predict(lambda x: {"sum": x.numpy().sum(1)})["sum"].shape == (1000,)
    with pytest.raises(InputError, match="different data"):
        torchsmc.compare(results)
    wide = torchsmc.sample(case.prior, GaussianLikelihood(case.forward, case.data, 3.0), seed=0)
    mean, root = case.forward(case.prior.mean), case.matrix @ case.prior._root
    exact = stats.multivariate_normal(mean, root @ root.T + 9 * torch.eye(3)).logpdf(case.data)
    table = torchsmc.compare({"wide": wide, "narrow": first})
    assert table["wide"].probability == pytest.approx(
        1 / (1 + np.exp(case.log_evidence - exact)), abs=0.02
    )
    assert "probability" in str(table)


@pytest.mark.parametrize("stated", [0.3, 0.1])
def test_calibration_finds_too_small_a_noise(stated):
    case = LinearGaussian()
    found = torchsmc.calibration(
        case.prior,
        lambda x, generator: case.forward(x) + 0.3 * torch.randn(3, generator=generator),
        lambda data: GaussianLikelihood(case.forward, data, stated),
        trials=30,
        particles=60,
        seed=0,
        descents=0,
    )
    assert found.passed == (stated == 0.3) and len(found.plot().axes) == 6


@pytest.mark.parametrize("role", ["model", "surrogate", "plain"])
def test_a_users_float32_operator(role):
    from neuralop.models import FNO

    torch.manual_seed(0)
    grid, network = Grid((7, 7)), FNO((4, 4), 1, 1, hidden_channels=4, n_layers=1)
    prior, read = FieldPrior(grid, 0.1), PointValues(grid, [(0.2, 0.3), (0.7, 0.6)])

    def forward(u):
        return read(network(u[:, None])[:, 0])

    draws = prior.sample(6000, torch.Generator().manual_seed(1))
    with torch.no_grad():
        outputs = forward(draws.float()).double()
    own = GaussianLikelihood(forward, outputs[0], 0.7 * outputs.std(0))
    arguments = {
        "model": {"likelihood": own},
        "plain": {"likelihood": lambda u: own.log_density(forward(u), u)},
        "surrogate": {"likelihood": lambda u: own(u).detach(), "surrogate": own},
    }[role]
    posterior = torchsmc.sample(prior, **arguments, particles=300, seed=0)
    exact = own.log_density(outputs, None).logsumexp(0) - np.log(6000)
    assert posterior.log_evidence == pytest.approx(float(exact), abs=0.25)


def test_the_manuals_earlier_words_for_a_stage():
    posterior = torchsmc.sample(torchsmc.GaussianPrior(0, 1), lambda x: -(x**2), seed=0)
    assert posterior.layers is posterior.stages
    assert torchsmc.kernels.Layer is torchsmc.kernels.Stage
