"""The networks that make the moves of a run from the prior, and learn from its solves."""

import math
from dataclasses import replace

import pytest
import torch

import surrogates
import torchsmc
from surrogates import emulator
from tests.helpers import command
from tests.run.test_ranks import ranks
from torchsmc import GaussianLikelihood, Grid, PointValues, Surrogate, sample
from torchsmc.cli import train
from torchsmc.examples import channels
from torchsmc.multifidelity.teaching import Teacher

GRID, NOISE, DATA = Grid((4, 4), ((0, 2), (0, 3))), 0.4, [1.0, -0.5, 0.8]
READ = PointValues(GRID, [(0.5, 0.9), (1.0, 2.25), (1.6, 1.2)])
FIELD = torchsmc.FieldPrior.from_correlation(GRID, 1.0, 1.0)


class OwnPrior(torchsmc.Prior):
    """Fields, with no word of their grid."""

    dim = 6

    def forward(self, coordinates):
        return FIELD(torch.nn.functional.pad(coordinates, (0, FIELD.dim - self.dim)))


PRIOR = OwnPrior()
EXACT = GaussianLikelihood(lambda fields: READ(2 * fields.detach()), DATA, NOISE)
SETTINGS = {"surrogate": Surrogate(learn=True), "start": "prior", "seed": 0}


@pytest.fixture
def short_lessons(monkeypatch):
    monkeypatch.setattr(emulator, "_LESSON_STEPS", 3)
    monkeypatch.setattr(emulator, "_REPEATS", 1)


def check(posterior, noise=NOISE):
    """Against the closed form, within four standard errors of half as many independent draws."""
    slopes, data = EXACT.model(PRIOR(torch.eye(PRIOR.dim).double())), EXACT.data
    marginal = slopes.T @ slopes + noise**2 * torch.eye(3)
    gain = slopes.T @ slopes @ marginal.inverse()
    root = torch.linalg.cholesky(noise**2 * (gain + gain.T) / 2)
    white = (posterior.predictions - gain @ data) @ root.inverse().T
    error = 4 / math.sqrt(len(white) / 2)
    assert white.mean(0).abs().max() < error
    assert (white.T.cov() - torch.eye(3)).abs().max() < math.sqrt(2) * error
    evidence = torch.distributions.MultivariateNormal(0 * data, marginal).log_prob(data)
    assert posterior.log_evidence == pytest.approx(float(evidence), abs=2 * error)


@pytest.mark.parametrize(
    "kernel",
    [
        "hmc",
        *(pytest.param(k, marks=pytest.mark.long) for k in ("mixture-pcn", "pcn", "pcn-gm", "rw")),
    ],
)
@pytest.mark.usefixtures("short_lessons")
def test_a_poor_network_leaves_the_posterior_exact(kernel, monkeypatch):
    estimates = surrogates.Emulator.estimates

    def spoilt(network, fields, numbers=None):
        return estimates(network, fields, numbers) + 0.3 * (3 * READ(fields)).sin()[:, None]

    monkeypatch.setattr(surrogates.Emulator, "estimates", spoilt)
    posterior = sample(PRIOR, EXACT, kernel=kernel, particles=500, **SETTINGS)
    check(posterior)
    assert 0.03 < posterior.stages[-1].second_acceptance < 0.75
    assert posterior.settings["surrogate_role"] == "made the moves with its network"
    torch.testing.assert_close(posterior.log_likelihood, EXACT(posterior.samples))


@pytest.mark.usefixtures("short_lessons")
def test_no_particle_moves_under_a_network_that_has_seen_its_line(monkeypatch):
    """Each solve is marked with the first draw that its particle descends from."""
    lines, line_of, seen = [torch.arange(60)], {}, []
    follow, kept, evaluate = Teacher.follow, Teacher._kept, Teacher.evaluate

    def following(teacher, old, blocks, ancestors):
        lines[0] = lines[0][ancestors]
        follow(teacher, old, blocks, ancestors)

    def keeping(teacher, numbers, solved):
        marks = solved.coordinates[:, 0].float().tolist()
        line_of.update(zip(marks, lines[0][numbers].tolist(), strict=True))
        return kept(teacher, numbers, solved)

    def evaluating(teacher, coordinates):
        first = teacher.first
        for half, rows in teacher._by_half(coordinates):
            taught = {line_of[mark] for mark in half.solved.points[:, 0].tolist()}
            seen.append((taught, set(lines[0][first : first + len(rows)].tolist())))
            first += len(rows)
        return evaluate(teacher, coordinates)

    for name, method in (("follow", following), ("_kept", keeping), ("evaluate", evaluating)):
        monkeypatch.setattr(Teacher, name, method)
    with pytest.warns(torchsmc.SamplingWarning):  # So few steps do not mix.
        posterior = sample(PRIOR, EXACT, kernel="pcn", steps=4, particles=60, **SETTINGS)
    assert len(posterior.stages) > 2 and {len(moved) for _, moved in seen} != {30}
    assert all(taught and not taught & moved for taught, moved in seen)


@pytest.mark.usefixtures("short_lessons")
def test_it_resumes_bit_for_bit_and_solves_nothing_twice(tmp_path):
    settings, solved = SETTINGS | {"particles": 60, "steps": 4, "kernel": "hmc"}, []
    whole = sample(PRIOR, EXACT, **settings)

    def stopping(fields):
        if sum(solved) > whole.exact_evaluations - 130 and 0 not in solved:
            solved.append(0)
            raise KeyboardInterrupt
        solved.append(len(fields))
        return EXACT.model(fields)

    stopped = GaussianLikelihood(stopping, DATA, NOISE)
    with pytest.raises(KeyboardInterrupt):
        sample(PRIOR, stopped, checkpoint=tmp_path / "saved", **settings)
    for _ in range(2):  # The second time it has finished already.
        resumed = sample(PRIOR, stopped, checkpoint=tmp_path / "saved", **settings)
        assert torch.equal(resumed.samples, whole.samples)
        assert torch.equal(resumed.correction(whole.samples), whole.correction(whole.samples))
    assert sum(solved) <= whole.exact_evaluations + 3 * 2  # Two solves tell each run's model.

    del settings["start"]
    first, second = (torchsmc.SMC(PRIOR, EXACT, **settings) for _ in range(2))
    first.step()
    second.load_state_dict(first.state_dict())
    assert torch.equal(second.posterior().samples, whole.samples)

    whole.save(tmp_path)
    loaded = surrogates.load(tmp_path / "surrogate.safetensors")
    assert torch.equal(loaded(whole.samples), whole.correction(whole.samples))


@pytest.mark.long
@pytest.mark.usefixtures("short_lessons")
def test_it_serves_unknown_numbers_in_single_precision_on_another_device(gpu):
    prior = torchsmc.JointPrior(u=FIELD, gain=torchsmc.LogNormalPrior(2, 0.2))
    exact = GaussianLikelihood(
        lambda values: (READ(values["u"]) * values["gain"].view(-1, 1)).detach(), DATA, 2.0
    )
    settings = SETTINGS | {"particles": 50, "steps": 1, "kernel": "hmc", "dtype": torch.float32}
    first, second = (sample(prior, exact, device=gpu, **settings) for _ in range(2))
    assert torch.equal(first.coordinates, second.coordinates)
    assert first.stages[-1].second_acceptance > 0.3 and first.correction is not None


@pytest.mark.parametrize("shown", [True, False])
@pytest.mark.usefixtures("short_lessons")
def test_whole_solutions_are_learnt_only_if_the_predictions_are_read_from_them(shown):
    exact = EXACT if shown else GaussianLikelihood(lambda u: 2 * READ(u.detach()), DATA, NOISE)
    smc = torchsmc.SMC(PRIOR, exact, particles=20, surrogate=Surrogate(learn=True), seed=0)
    assert len(smc.coordinates) == 20
    half = smc._sampler.surrogate.teacher.halves[0]
    if not shown:
        assert half.solved.solutions.isnan().all() and half.network.fractions.isnan().all()
        return
    corners = half.solved.solutions[:, ::15, ::15].double()
    torch.testing.assert_close(
        corners, 2 * PRIOR(half.solved.points.double())[:, ::4, ::4], atol=1e-5, rtol=0
    )
    torch.testing.assert_close(half.network.fractions, READ.points / torch.tensor([2, 3]))


@pytest.mark.long
def test_it_corrects_a_cheap_model_that_has_no_gradient_and_lends_its_own():
    cheap = GaussianLikelihood(lambda u: READ(1.2 * u.detach()).tanh(), DATA, NOISE)
    settings = SETTINGS | {"surrogate": Surrogate(cheap, learn=True), "particles": 400}
    posterior = sample(PRIOR, EXACT, kernel="hmc", **settings)
    check(posterior)
    assert posterior.stages[-1].second_acceptance > 0.7
    lack = (EXACT.model(posterior.samples) - cheap.model(posterior.samples)).std(0)
    left = (
        posterior.predictions
        - cheap.model(posterior.samples)
        - posterior.correction(posterior.samples)
    )
    assert (left.std(0) < 0.5 * lack).all()


@pytest.mark.long
@pytest.mark.parametrize("learn", [True, False])
@pytest.mark.parametrize("cheap", [None, GaussianLikelihood(READ, DATA, NOISE)])
def test_a_network_that_was_trained_beforehand_begins_it(cheap, learn, monkeypatch):
    trained = surrogates.train_for(PRIOR, EXACT, Surrogate(cheap), samples=400, epochs=15)
    assert cheap or trained.correction.typical_solution.isfinite().all()
    monkeypatch.setattr(emulator, "_LESSON_STEPS", 3)  # Too short to learn from nothing.
    settings = SETTINGS | {"surrogate": replace(trained, learn=learn), "particles": 400}
    posterior = sample(PRIOR, EXACT, **settings)
    check(posterior)
    assert posterior.stages[-1].second_acceptance > 0.7
    assert (posterior.correction is not None) == learn


@pytest.mark.long
@pytest.mark.usefixtures("short_lessons")
def test_a_network_that_cannot_learn_is_dropped(monkeypatch):
    monkeypatch.setattr(surrogates.Emulator, "estimates", lambda _, u, *__: 0 * READ(u)[:, None])
    sharp = GaussianLikelihood(EXACT.model, DATA, 0.15)
    with pytest.warns(torchsmc.SamplingWarning, match="second-stage.*fell back"):
        posterior = sample(PRIOR, sharp, kernel="pcn", particles=200, **SETTINGS)
    assert posterior.correction is None
    check(posterior, 0.15)


@pytest.mark.long
def test_channels_go_straight_to_the_network_and_reach_the_posterior(monkeypatch):
    monkeypatch.setattr(torchsmc.FaciesPrior, "has_borders", False)  # As in a user's own prior.
    problem = channels.channels(16, noise=0.6)
    whole = problem.likelihood
    hidden = GaussianLikelihood(lambda u: whole.model(u.detach()), whole.data, whole.noise)
    posterior = sample(
        problem.prior, hidden, surrogate=Surrogate(learn=True), particles=100, seed=0
    )
    plain = sample(problem.prior, whole, particles=200, seed=1, start="prior")
    assert "far from linear" in posterior.settings["why_not_linearised"]
    assert posterior.exact_evaluations < 100 * 100 and not posterior.warnings
    # Their means are off by two standard errors of half as many independent draws at most.
    errors = (posterior.mean - plain.mean) / plain.std
    assert errors.square().mean().sqrt() < 2 * math.sqrt(2 / 100 + 2 / 200)


@pytest.mark.long
@pytest.mark.usefixtures("short_lessons")
def test_the_commands_begin_a_network_and_pass_it_on(tmp_path):
    problem, file = ["--example", "channels", "--grid", 8], tmp_path / "begun.safetensors"
    begun = ["--surrogate", "alone", "--samples", 40, "--epochs", 2, "--out", file]
    result = command(*problem, *begun, app=train.app)
    assert result.exit_code == 0, result.output
    solves = 40
    for number, name in enumerate([file, tmp_path / "0/surrogate.safetensors"]):
        out = tmp_path / str(number)
        result = command(
            *problem, "--surrogate", name, "--particles", 50, "--steps", 1, "--out", out
        )
        assert result.exit_code == 0 and "made the moves" in result.output, result.output
        assert solves < (
            solves := surrogates.load(out / "surrogate.safetensors").description["solves"]
        )


@pytest.mark.long
def test_two_ranks_teach_the_same_networks():
    script = """if True:
        import torch.distributed as dist
        from tests.multifidelity.test_teaching import *
        dist.init_process_group("gloo")
        emulator._LESSON_STEPS, emulator._REPEATS = 3, 1
        posterior = sample(PRIOR, EXACT, kernel="hmc", particles=300, **SETTINGS)
        check(posterior)
        print(posterior.samples.sum().item(), posterior.correction(posterior.samples).sum().item())
        dist.destroy_process_group()"""
    (first, errors, status), (second, *_) = ranks(2, "", script=script)
    assert status == 0 and first == second, errors
