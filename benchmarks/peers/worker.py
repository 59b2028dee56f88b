"""One run of one sampler, inside that sampler's environment. All get the same batched solver."""

import json
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from benchmarks.channels import Case, case
from benchmarks.common import paper_problem, run
from torchsmc.examples import unit_square
from torchsmc.examples.four_modes import four_modes
from torchsmc.problem.base import Problem

#: Whitened samples `[n, modes]`, and the log evidence or NaN.
Result = tuple[np.ndarray, float]


def build(spec: dict[str, Any]) -> Problem | Case:
    """The problem that a job describes."""
    if spec["name"] == "four-modes":
        return four_modes()
    if spec["name"] == "channels":
        return case(*spec["case"])
    return paper_problem(
        spec["name"], spec["observations"] and Path(spec["observations"]), spec["cells"]
    )


class Model:
    """The problem in its leading `modes` whitened coordinates, on NumPy arrays, counted."""

    def __init__(self, problem: Problem | Case, modes: int) -> None:
        self.problem, self.modes, self.evaluations = problem, modes, 0
        self.began = time.perf_counter()

    def _fields(self, coordinates: np.ndarray) -> torch.Tensor:
        self.evaluations += len(coordinates)
        padded = np.pad(coordinates, ((0, 0), (0, self.problem.prior.dim - self.modes)))
        return self.problem.prior(torch.from_numpy(padded))

    def log_likelihood(self, coordinates: np.ndarray) -> np.ndarray:
        """`[n, modes]` → `[n]`."""
        return self.problem.likelihood(self._fields(coordinates)).nan_to_num(-1e30).numpy()

    def with_gradient(self, coordinates: np.ndarray) -> np.ndarray:
        """`[n, modes]` → the log-likelihood and then its gradient, `[n, 1 + modes]`."""
        self.evaluations += 2 * len(coordinates)
        leaf = torch.tensor(np.asarray(coordinates), requires_grad=True)
        values = self.problem.likelihood(self.problem.prior(leaf))
        (slopes,) = torch.autograd.grad(values.sum(), leaf)
        return torch.cat([values.detach()[:, None], slopes], 1).numpy()

    def predict(self, coordinates: np.ndarray) -> np.ndarray:
        """`[n, modes]` → `[n, m]`."""
        return self.problem.likelihood.predict(self._fields(coordinates)).numpy()


def torchsmc(model: Model, seed: int, **settings: int) -> Result:
    """Our default."""
    posterior = run(cast(Problem, model.problem), seed=seed, **settings)
    model.evaluations = posterior.exact_evaluations
    return posterior.coordinates.numpy(), posterior.log_evidence


def particles(model: Model, seed: int, chains: int, length: int) -> Result:
    """Waste-free adaptive tempering, with the package's calibrated random walk."""
    import particles as package
    from particles import distributions, smc_samplers

    class Static(smc_samplers.StaticModel):
        def loglik(self, theta: np.ndarray, t: None = None) -> np.ndarray:
            return model.log_likelihood(theta["z"])

    np.random.seed(seed)
    normal = distributions.MvNormal(loc=np.zeros(model.modes), cov=np.eye(model.modes))
    static = Static(prior=distributions.StructDist({"z": normal}))
    sampler = package.SMC(fk=smc_samplers.AdaptiveTempering(static, len_chain=length), N=chains)
    sampler.run()
    rows = np.sort(np.random.choice(len(sampler.W), len(sampler.W), p=sampler.W))
    return sampler.X.theta["z"][rows], sampler.logLt


def pocomc(model: Model, seed: int, effective: int, flow: bool = False) -> Result:
    """Persistent sampling with t-preconditioned pCN, with or without a normalising flow."""
    import pocomc as package
    from scipy.stats import norm

    sampler = package.Sampler(
        package.Prior([norm()] * model.modes),
        model.log_likelihood,
        vectorize=True,
        precondition=flow,
        n_effective=effective,
        n_active=effective // 2,
        pytorch_threads=None,
        random_state=seed,
    )
    sampler.run(n_total=2 * effective, n_evidence=2 * effective if flow else 0, progress=False)
    return sampler.posterior(resample=True)[0], sampler.evidence()[0]


def nuts(model: Model, seed: int, chains: int, draws: int) -> Result:
    """BlackJAX's NUTS with our gradient, the chains in one batch, after as many steps of warm-up.

    It gives no evidence.
    """
    import blackjax
    import jax

    jax.config.update("jax_enable_x64", True)
    shape = jax.ShapeDtypeStruct((1 + model.modes,), float)

    def both(z: Any) -> tuple[Any, Any]:
        answer = jax.pure_callback(model.with_gradient, shape, z, vmap_method="broadcast_all")
        return answer[0] - z @ z / 2, answer[1:] - z

    density = jax.custom_vjp(lambda z: both(z)[0])
    density.defvjp(both, lambda slopes, scale: (scale * slopes,))

    def chain(key: Any) -> Any:
        start, warm, rest = jax.random.split(key, 3)
        warm_up = blackjax.window_adaptation(blackjax.nuts, density)
        (state, tuned), _ = warm_up.run(warm, jax.random.normal(start, (model.modes,)), draws)
        step = blackjax.nuts(density, **tuned).step

        def draw(state: Any, key: Any) -> tuple[Any, Any]:
            state = step(key, state)[0]
            return state, state.position

        return jax.lax.scan(draw, state, jax.random.split(rest, draws))[1]

    keys = jax.random.split(jax.random.key(seed), chains)
    compiled = jax.jit(jax.vmap(chain)).lower(keys).compile()
    model.began = time.perf_counter()
    return np.asarray(compiled(keys)).reshape(-1, model.modes), np.nan


def tinyda(model: Model, seed: int, steps: int) -> Result:
    """One adaptive pCN chain, less its first fifth. It gives no evidence."""
    import tinyDA
    from scipy.stats import multivariate_normal

    class Passed:
        def loglike(self, output: np.ndarray) -> float:
            return float(output[0])

    np.random.seed(seed)
    prior = multivariate_normal(np.zeros(model.modes), np.eye(model.modes))
    posterior = tinyDA.Posterior(prior, Passed(), lambda z: model.log_likelihood(z[None]))
    proposal = tinyDA.CrankNicolson(scaling=0.05, adaptive=True)
    chain = tinyDA.sample(posterior, proposal, steps, force_sequential=True)["chain_0"]
    return np.array([link.parameters for link in chain[steps // 5 :]]), np.nan


def smoother(model: Model, seed: int, members: int, passes: int) -> Result:
    """ES-MDA, with inflations that fall geometrically: approximate, and it gives no evidence.

    It needs data with Gaussian noise. For four modes its datum is the misfit's root.
    """
    from iterative_ensemble_smoother import ESMDA

    likelihood = model.problem.likelihood
    if hasattr(likelihood, "data"):
        data = likelihood.data.numpy()
        variances = likelihood.noise.numpy() ** 2
        predict = model.predict
    else:
        data, variances = np.zeros(1), np.ones(1)

        def predict(z: np.ndarray) -> np.ndarray:
            return np.sqrt(np.maximum(-2 * model.log_likelihood(z), 0))[:, None]

    ensemble = np.random.default_rng(seed).normal(size=(model.modes, members))
    inflations = np.geomspace(4.0**7, 1, passes)
    method = ESMDA(variances, data, inflations * (1 / inflations).sum(), seed=seed + 1000)
    for _ in range(method.num_assimilations()):
        method.prepare_assimilation(Y=predict(ensemble.T).T, truncation=1.0)
        ensemble = method.assimilate_batch(X=ensemble)
    return ensemble.T, np.nan


#: Each sampler, and a run that warms it up.
SAMPLERS = {
    "torchsmc": (torchsmc, {"particles": 50}),
    "torchsmc-timed": (torchsmc, {"particles": 50}),
    "particles": (particles, {"chains": 10, "length": 5}),
    "pocomc": (pocomc, {"effective": 16}),
    "pocomc-flow": (partial(pocomc, flow=True), {"effective": 16}),
    "nuts": (nuts, {"chains": 2, "draws": 20}),
    "tinyda": (tinyda, {"steps": 5}),
    "smoother": (smoother, {"members": 10, "passes": 2}),
}


def main(job_file: Path) -> None:
    """Run the job, and save its result beside it."""
    job = json.loads(job_file.read_text())
    sampler, warm_up = SAMPLERS[job["peer"]]
    # Imports and compilation are nobody's cost: a trivial problem goes first.
    trivial = unit_square.from_data("", np.array([[0.5, 0.5]]), np.array([0.07]), 1.0, 2, 1.0)
    sampler(Model(trivial, trivial.prior.dim), 0, **warm_up)
    problem, settings = build(job["problem"]), job["settings"]
    model = Model(problem, min(settings.pop("modes", problem.prior.dim), problem.prior.dim))
    samples, log_evidence = sampler(model, job["seed"], **settings)
    cost = {"seconds": time.perf_counter() - model.began, "evaluations": model.evaluations}
    np.savez(job_file.with_suffix(".npz"), samples=samples, log_evidence=log_evidence, **cost)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
