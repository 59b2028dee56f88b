"""One run of one sampler, inside that sampler's environment. All get the same batched solver."""

import json
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsmc.problems import unit_square
from torchsmc.problems.four_modes import four_modes
from torchsmc.problems.problem import Problem

#: Whitened samples `[n, modes]`, and the log evidence or NaN.
Result = tuple[np.ndarray, float]


def build(spec: dict[str, Any]) -> Problem:
    """The problem that a job describes."""
    if spec["name"] == "four-modes":
        return four_modes()
    arrays = (np.array(spec["points"]), np.array(spec["data"]))
    return unit_square.from_data(spec["name"], *arrays, spec["noise"], spec["cells"], spec["alpha"])


class Model:
    """The problem in its leading `modes` whitened coordinates, on NumPy arrays, counted."""

    def __init__(self, problem: Problem, modes: int) -> None:
        self.problem, self.modes, self.evaluations = problem, modes, 0

    def _fields(self, coordinates: np.ndarray) -> torch.Tensor:
        self.evaluations += len(coordinates)
        padded = np.pad(coordinates, ((0, 0), (0, self.problem.prior.dim - self.modes)))
        return self.problem.prior(torch.from_numpy(padded))

    def log_likelihood(self, coordinates: np.ndarray) -> np.ndarray:
        """`[n, modes]` → `[n]`."""
        return self.problem.likelihood(self._fields(coordinates)).nan_to_num(-1e30).numpy()

    def predict(self, coordinates: np.ndarray) -> np.ndarray:
        """`[n, modes]` → `[n, m]`."""
        return self.problem.likelihood.predict(self._fields(coordinates)).numpy()


def torchsmc(model: Model, seed: int, particles: int) -> Result:
    """Our default."""
    from benchmarks.common import run

    posterior = run(model.problem, particles=particles, seed=seed)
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
        data, variances, predict = (
            likelihood.data.numpy(),
            likelihood.noise.numpy() ** 2,
            model.predict,
        )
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
    "particles": (particles, {"chains": 10, "length": 5}),
    "pocomc": (pocomc, {"effective": 16}),
    "pocomc-flow": (partial(pocomc, flow=True), {"effective": 16}),
    "tinyda": (tinyda, {"steps": 5}),
    "smoother": (smoother, {"members": 10, "passes": 2}),
}


def main(job_file: Path) -> None:
    """Run the job, and save its result beside it."""
    job = json.loads(job_file.read_text())
    sampler, warm_up = SAMPLERS[job["peer"]]
    # Imports and compilation are nobody's cost: a trivial problem goes first.
    trivial = unit_square.from_data("", np.array([[0.5, 0.5]]), np.array([0.07]), 1.0, 2, 1.0)
    sampler(Model(trivial, 2), 0, **warm_up)
    problem, settings = build(job["problem"]), job["settings"]
    model = Model(problem, min(settings.pop("modes", problem.prior.dim), problem.prior.dim))
    start = time.perf_counter()
    samples, log_evidence = sampler(model, job["seed"], **settings)
    cost = {"seconds": time.perf_counter() - start, "evaluations": model.evaluations}
    np.savez(job_file.with_suffix(".npz"), samples=samples, log_evidence=log_evidence, **cost)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
