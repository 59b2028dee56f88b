"""A slow model's approximate samples, against closed forms and against the exact sampler."""

import json
import math
import time
from unittest import mock

import pytest
import torch
from scipy.optimize import least_squares
from torch import nn

import torchsmc
from tests.run.test_ranks import ranks
from torchsmc import SamplingWarning
from torchsmc.linearised.approximate import descent, ensemble
from torchsmc.priors.correlated import correlated_field
from torchsmc.run import sampler
from torchsmc.run.plan import Plan


class Wide(nn.Module):
    """Data that see `informed` directions of the unknowns, perhaps through a `bend`."""

    samples_at_once, checksum = 100, 0

    solves = 0

    def __init__(self, data=60, unknowns=90, informed=12, bend=0.0):
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        left, right = (
            torch.linalg.qr(torch.randn(size, informed, generator=generator).double()).Q
            for size in (data, unknowns)
        )
        self.matrix = left * torch.logspace(1, -0.5, informed).double() @ right.T
        self.bend, self.fails_above, self.calls, self.stops_at = bend, math.inf, 0, None
        self.truth = torch.randn(unknowns, generator=generator).double()
        self.errors = torch.randn(data, generator=generator).double()

    def forward(self, values):
        self.calls += 1
        self.solves += len(values["x"] if isinstance(values, dict) else values)
        if self.calls == self.stops_at:
            raise KeyboardInterrupt
        x = values["x"] if isinstance(values, dict) else values
        found = (x + self.bend * x.square()) @ self.matrix.T.to(x)
        return found.where(x[:, -1:] < self.fails_above, torch.nan)

    def problem(self, noise=0.3):
        data = self(self.truth[None])[0] + noise * self.errors
        prior = torchsmc.GaussianPrior(torch.zeros(len(self.truth)), 1)
        return prior, torchsmc.GaussianLikelihood(self, data, noise)


pytestmark = pytest.mark.usefixtures("exact_is_out_of_reach")

ON_RANKS = """if True:
    import json, torch.distributed as dist
    from tests.run.test_plan import on_a_clock
    dist.init_process_group("gloo")
    seconds, posterior = on_a_clock(speed=1 + dist.get_rank())
    print(json.dumps([seconds, list(posterior.diagnostics), posterior.samples.tolist()]))
    dist.destroy_process_group()"""


def on_a_clock(speed=1):
    """A run with time for 600 solves, on a clock that is so many times too fast."""
    model, clock = Wide(), [0.0]
    model.samples_at_once, (prior, likelihood) = 10, model.problem()
    model.register_forward_pre_hook(lambda _, given: clock.append(clock.pop() + len(given[0])))
    with mock.patch.object(time, "monotonic", lambda: speed * clock[0]):
        posterior = torchsmc.sample(prior, likelihood, time=600, seed=0)
    return clock[0], posterior


def test_two_ranks_fit_twice_the_samples_by_the_leaders_clock():
    alone, model = on_a_clock()[1], Wide()
    results = ranks(2, "", script=ON_RANKS)
    assert [status for *_, status in results] == [0, 0], results
    (seconds, codes, samples), other = (json.loads(out) for out, *_ in results)
    assert seconds <= 600 and "low-rank" in codes and samples == other[2]
    assert len(samples) >= 1.7 * len(alone.samples)
    mean, covariance, _ = closed_form(model, model.problem()[1].data, 0.3)
    errors = (torch.tensor(samples).mean(0) - mean) / covariance.diagonal().sqrt()
    assert errors.abs().max() < 4.5 / len(samples) ** 0.5


def closed_form(model, data, noise):
    scatter = model.matrix @ model.matrix.T + noise**2 * torch.eye(len(data))
    gain = torch.linalg.solve(scatter, model.matrix).T
    evidence = torch.distributions.MultivariateNormal(0 * data, scatter).log_prob(data)
    return gain @ data, torch.eye(len(gain)) - gain @ model.matrix, float(evidence)


def assert_drawn_from(samples, mean, covariance):
    variances, axes = torch.linalg.eigh(covariance)
    white, count = (samples - mean) @ axes / variances.sqrt(), len(samples)
    assert white.mean(0).abs().max() < 4.5 / count**0.5
    assert (white.var(0) - 1).abs().max() < 4.5 * (2 / count) ** 0.5


@pytest.mark.parametrize("first_rank", [192, 8])
def test_a_linear_models_samples_are_its_posteriors(tune, first_rank):
    """From too low a rank, the rank must grow until it holds all that the data inform."""
    tune(sketch_rank=first_rank)
    prior, likelihood = (model := Wide()).problem()
    posterior = torchsmc.sample(prior, likelihood, particles=2000, time=600, seed=0)
    mean, covariance, evidence = closed_form(model, likelihood.data, 0.3)
    assert_drawn_from(posterior.samples, mean, covariance)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.05)
    assert not posterior.exact and posterior.diagnostics.keys() == {"rung-2", "low-rank"}
    assert "keep the prior" not in posterior.diagnostics["low-rank"]
    assert model.solves < 2100
    torch.testing.assert_close(posterior.log_likelihood, likelihood(posterior.samples))


def test_a_rank_that_is_cut_is_said(tune):
    tune(max_rank=6)
    with pytest.warns(SamplingWarning, match="fit the data badly"):
        posterior = torchsmc.sample(*Wide().problem(), particles=100, time=600, seed=0)
    assert "in the others the samples keep the prior" in posterior.diagnostics["low-rank"]


def test_a_curved_models_samples_are_near_the_exact_ones():
    prior, likelihood = Wide(bend=0.1).problem()
    ours = torchsmc.sample(prior, likelihood, particles=500, time=600, seed=0)
    exact = torchsmc.sample(prior, likelihood, seed=0)
    assert exact.exact and not ours.exact
    assert ((ours.mean - exact.mean) / exact.std).square().mean().sqrt() < 0.15
    assert (ours.std / exact.std).log().abs().max() < 0.25
    assert ours.log_likelihood.mean() == pytest.approx(exact.log_likelihood.mean(), abs=1.5)


def test_an_unknown_noise_is_where_the_evidence_is_highest():
    model = Wide(data=300)
    (field, known), level = model.problem(), torchsmc.LogNormalPrior(2.0, 1.2)
    likelihood = torchsmc.GaussianLikelihood(model, known.data, lambda values: values["noise"])
    prior = torchsmc.JointPrior(x=field, noise=level)
    posterior = torchsmc.sample(prior, likelihood, particles=400, time=600, seed=0)
    z = torch.linspace(-2, -1.2, 81, dtype=torch.float64)
    logs = [closed_form(model, known.data, float(noise))[2] for noise in level(z[:, None])]
    weights = (torch.tensor(logs) - z.square() / 2).softmax(0).double()
    mean, std = weights @ z, (weights @ (z - weights @ z).square()).sqrt()
    found = posterior.coordinates[:, 0]
    assert abs(found.mean() - mean) < 0.4 * std and 0.8 < found.std() / std < 1.15
    assert "noise-estimated" in posterior.diagnostics


def test_samples_without_a_solution_are_counted_and_left_out():
    prior, likelihood = (model := Wide()).problem()
    model.fails_above = 1.0
    with pytest.warns(SamplingWarning, match=r"\d+ of 200 samples had no solution"):
        posterior = torchsmc.sample(prior, likelihood, particles=200, time=600, seed=0)
    assert posterior.failed_evaluations >= 200 - len(posterior.samples) > 5
    assert posterior.predictions.isfinite().all()


@pytest.mark.parametrize("stops_at", [2, 4, 6, -1])
def test_a_run_that_is_stopped_goes_on_to_the_same_samples(tmp_path, stops_at):
    prior, likelihood = (model := Wide(bend=0.1)).problem()
    settings = {"particles": 200, "time": 600, "seed": 0}
    model.calls = 0
    whole = torchsmc.sample(prior, likelihood, **settings)
    calls, model.calls = model.calls, 0
    model.stops_at = stops_at % calls
    with pytest.raises(KeyboardInterrupt):
        torchsmc.sample(prior, likelihood, checkpoint=tmp_path, **settings)
    resumed = torchsmc.sample(prior, likelihood, checkpoint=tmp_path, **settings)
    torch.testing.assert_close(resumed.samples, whole.samples, atol=1e-9, rtol=0)
    assert model.calls <= calls + 3  # One step is repeated, and a Jacobian takes three calls.
    other = torchsmc.GaussianLikelihood(model, likelihood.data, 0.4)
    with pytest.raises(torchsmc.InputError, match="noise changed"):
        torchsmc.sample(prior, other, checkpoint=tmp_path, **settings)


def test_the_time_decides_how_many_samples_there_are_and_more_time_adds_some(tmp_path, monkeypatch):
    """By a clock on which each solve takes a second."""
    prior, likelihood = (model := Wide(bend=0.1)).problem()
    clock, model.samples_at_once = [0.0], 16
    model.register_forward_hook(
        lambda _, given, found: clock.append(clock.pop() + len(found) * (not found.requires_grad))
    )
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    first = torchsmc.sample(prior, likelihood, time=600, seed=0, checkpoint=tmp_path)
    # In a curved model, a sample needs two solves at least.
    assert 100 <= len(first.samples) < 300 and 500 < clock[0] <= 600
    second = torchsmc.sample(prior, likelihood, time=600, checkpoint=tmp_path)
    assert len(second.samples) > len(first.samples) + 80 and clock[0] <= 1200


def test_with_time_enough_it_goes_on_to_the_exact_samples(monkeypatch):
    monkeypatch.undo()
    prior, likelihood = (model := Wide()).problem()
    posterior = torchsmc.sample(prior, likelihood, time=600, seed=0)
    assert posterior.exact
    assert_drawn_from(posterior.samples, *closed_form(model, likelihood.data, 0.3)[:2])


def test_a_datum_that_falls_far_spoils_no_other_datums_fit(monkeypatch):
    """As the head does in a cell that is pumped dry: here wherever the first unknown is above 1."""
    prior, likelihood = (model := Wide(bend=0.1)).problem()
    fall = torch.eye(len(model.errors))[0].double()
    model.register_forward_hook(lambda _, x, found: found - 500 * fall * (x[0][:, :1] > 1))

    def misfit_of_the_others():
        with pytest.warns(SamplingWarning, match="fit the data badly"):
            posterior = torchsmc.sample(prior, likelihood, particles=200, time=600, seed=0)
        return ((posterior.predictions - likelihood.data)[:, 1:] / 0.3).square().sum(1).mean()

    assert misfit_of_the_others() == pytest.approx(59, rel=0.25)
    monkeypatch.setattr(ensemble.Ensemble, "_steering", lambda self, x: self.errors.residuals(x))
    assert misfit_of_the_others() > 1000


def test_a_corrected_step_ends_nearer_to_the_map_point(monkeypatch, tune):
    prior, likelihood = (model := Wide(bend=0.2)).problem(noise=0.03)
    points, linearise = [], descent.linearise
    monkeypatch.setattr(
        descent, "linearise", lambda *given: points.append(given[0].point) or linearise(*given)
    )

    def residuals(x):
        x = torch.as_tensor(x)
        return torch.cat([x, (model(x[None])[0] - likelihood.data) / 0.03]).numpy()

    least = least_squares(residuals, 0 * model.truth.numpy()).cost

    def excess_after_each_step():
        points.clear()
        torchsmc.sample(prior, likelihood, particles=20, time=600, seed=0)
        return [(residuals(point) ** 2).sum() / 2 - least for point in points[1:]]

    corrected = excess_after_each_step()
    tune(corrections=0)
    plain = excess_after_each_step()
    assert corrected[0] < plain[0] / 10
    assert max(abs(corrected[-1]), abs(plain[-1])) < 0.01


class Logged(nn.Module):
    """A field on a line, read at every second node."""

    samples_at_once = 100

    def forward(self, values):
        return values["u"][:, ::2]


@pytest.mark.parametrize("unknown", ["std", "length", "std length noise"])
def test_hyperparameters_are_where_the_evidence_puts_them(unknown):
    grid, truth = torchsmc.Grid(240), {"std": 0.5, "length": 0.1, "noise": 0.15}
    priors = {name: torchsmc.LogNormalPrior(2 * truth[name], 0.7) for name in unknown.split()}
    given = truth | {name: name for name in priors}
    field = correlated_field(grid, given["std"], given["length"], 0.0, 1.5, 0.0)
    prior, generator = torchsmc.JointPrior(u=field, **priors), torch.Generator().manual_seed(0)
    true = torchsmc.FieldPrior.from_correlation(grid, 0.5, 0.1).sample(1, generator)[0, ::2]
    data = true + 0.15 * torch.randn(len(true), generator=generator, dtype=torch.float64)
    noise = (lambda values: values["noise"]) if "noise" in priors else 0.15
    likelihood = torchsmc.GaussianLikelihood(Logged(), data, noise)
    posterior = torchsmc.sample(prior, likelihood, particles=400, time=600, seed=0)

    # Given the hyperparameters the model is linear, so importance sampling of them alone is exact.
    found = posterior.coordinates[:, : len(priors)]
    white = torch.randn(600, len(priors), generator=generator, dtype=torch.float64)
    draws, logs, means = found.mean(0) + 1.8 * found.std(0) * white, [], []
    for z in draws:
        values = prior(torch.cat([z.expand(field.dim, -1), torch.eye(field.dim)], 1))
        root, level = values["u"][:, ::2], values["noise"][0] if "noise" in priors else 0.15
        scatter = root.T @ root + level**2 * torch.eye(len(data))
        logs.append(torch.distributions.MultivariateNormal(0 * data, scatter).log_prob(data))
        means.append(values["u"].T @ root @ torch.linalg.solve(scatter, data))
    weights = (torch.stack(logs) + (white.square() - draws.square()).sum(1) / 2).softmax(0)
    mean = weights @ draws
    std = (weights @ (draws - mean).square()).sqrt()
    assert ((found.mean(0) - mean).abs() < 0.5 * std).all()
    assert ((found.std(0) / std).log().abs() < 0.4).all()
    gap = (posterior.mean["u"] - weights @ torch.stack(means)) / posterior.std["u"]
    assert gap.square().mean().sqrt() < 0.15


def test_a_fit_is_kept_when_the_run_goes_on_without_a_time(tmp_path, monkeypatch):
    prior, likelihood = Wide(bend=0.1).problem()
    settings = {"particles": 60, "checkpoint": tmp_path, "seed": 0}
    first = torchsmc.sample(prior, likelihood, time=600, **settings)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sampler, "first_particles", mock.Mock(side_effect=KeyboardInterrupt))
        torchsmc.sample(prior, likelihood, **settings)
    monkeypatch.setattr(descent, "linearise", mock.Mock(side_effect=AssertionError))
    monkeypatch.setattr(Plan, "exact_is_worth_beginning", lambda _: False)
    again = torchsmc.sample(prior, likelihood, time=600, **settings)
    assert torch.equal(again.samples, first.samples)


def test_a_model_that_solves_one_sample_at_a_time():
    prior, likelihood = (model := Wide()).problem()
    model.samples_at_once = 1
    posterior = torchsmc.sample(prior, likelihood, particles=300, time=600, seed=0)
    assert_drawn_from(posterior.samples, *closed_form(model, likelihood.data, 0.3)[:2])
