"""The hard problems under nautilus, pocoMC and our sampler: each with its defaults, on one thread.

    python -m benchmarks.hard.peers [--problems 14] [--seconds 75] [--keep FILE]
        [--samplers ours nautilus pocomc]

All are judged as in `benchmarks.hard`; a peer's draws count as half its effective sample size, and
500 at most. A run that reaches the cap on CPU seconds is unfinished, and counts as the cap in the
totals. `--seed` is the number of the first problem. Peers are installed in .peers/ on first use.
"""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special, stats

import torchsmc
from benchmarks import common
from benchmarks.hard import family

#: Whitened samples, their weights, how many draws they count as, log Z, and its stated error.
Result = tuple[np.ndarray, np.ndarray, float, float, float]
VERDICTS = ("right", "wrong", "unfinished", "failed")


class Outcome(NamedTuple):
    """One run. `gap` is the error of log Z, and `shares` are those that it found."""

    verdict: str
    seconds: float
    score: float = 0.0
    gap: float = 0.0
    error: float = 0.0
    shares: tuple[float, ...] = ()

    def __str__(self) -> str:
        figures = f"{self.score:.1f}, {self.gap:+.2f} ± {self.error:.2f}, {self.seconds:.1f} s"
        return f"{self.verdict}: {figures}" if self.shares else self.verdict


def whitened(prior: Any, likelihood: Any) -> Any:
    """The log-likelihood of a batch of whitened coordinates, on NumPy arrays."""
    return lambda z: likelihood(prior(torch.tensor(z))).nan_to_num(-1e30, neginf=-1e30).numpy()


def ours(prior: Any, likelihood: Any, seed: int, small: bool) -> Result:
    """Our default."""
    run = common.quietly(prior, likelihood, seed=seed, **({"particles": 50} if small else {}))
    z = run.coordinates.numpy()
    return z, np.ones(len(z)), len(z) / 2, run.log_evidence, run.log_evidence_error


def nautilus(prior: Any, likelihood: Any, seed: int, small: bool) -> Result:
    """Importance nested sampling, bounded by networks. It returns no error of log Z."""
    from nautilus import Sampler

    sampler = Sampler(
        special.ndtri, whitened(prior, likelihood), n_dim=prior.dim, vectorized=True, seed=seed
    )
    sampler.run(**({"n_like_max": 100} if small else {}))
    z, log_weights, _ = sampler.posterior()
    return z, np.exp(log_weights), min(500, sampler.n_eff / 2), sampler.log_z, 0.0


def pocomc(prior: Any, likelihood: Any, seed: int, small: bool) -> Result:
    """Persistent sampling, preconditioned by a normalising flow."""
    from pocomc import Prior, Sampler

    sampler = Sampler(
        Prior([stats.norm()] * prior.dim),
        whitened(prior, likelihood),
        vectorize=True,
        random_state=seed,
        **({"n_effective": 64, "n_active": 32, "train_config": {"epochs": 1}} if small else {}),
    )
    sampler.run(progress=False, **({"n_total": 64, "n_evidence": 64} if small else {}))
    z, weights, *_ = sampler.posterior()
    effective = weights.sum() ** 2 / np.square(weights).sum()
    return z, weights, min(500, effective / 2), *sampler.evidence()


SAMPLERS = {sampler.__name__: sampler for sampler in (ours, nautilus, pocomc)}


def work(name: str, number: int, cap: float) -> None:
    """Print the outcome of one run, unless SIGPROF ends this process after `cap` CPU seconds."""
    sampler, made = SAMPLERS[name], family.problem(number)[2]
    # Imports are nobody's cost: a small run on a trivial problem goes first.
    trivial = torchsmc.GaussianLikelihood(torch.sin, [0.0, 0.0], 1.0)
    sampler(torchsmc.GaussianPrior([0.0, 0.0], 1.0), trivial, 0, small=True)
    began = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, cap)
    z, weights, worth, log_z, error = sampler(made.prior, made.likelihood, number, small=False)
    signal.setitimer(signal.ITIMER_PROF, 0)
    seconds = time.process_time() - began
    # So many evenly spaced draws add next to no noise, and leave equal weights as they are.
    levels = (np.arange(count := len(z) * (1 + 100_000 // len(z))) + 0.5) / count
    values = made.prior(torch.tensor(z[np.searchsorted(weights.cumsum() / weights.sum(), levels)]))
    score, shares = family.share_score(made, values, worth), made.events(values).double().mean(0)
    verdict = "right" if family.is_right(made, score, log_z, error) else "wrong"
    figures = map(float, (seconds, score, log_z - made.log_evidence, error))
    print(json.dumps([verdict, *figures, shares.tolist()]))


def attempt(name: str, number: int, cap: float) -> Outcome:
    """One run, in a process of the sampler's own environment."""
    from benchmarks.peers.__main__ import ROOT, interpreter  # The peers lack its matplotlib.

    code = f"from benchmarks.hard.peers import work; work({name!r}, {number}, {cap})"
    command = [interpreter("torchsmc" if name == "ours" else name), "-c", code]
    one_thread = {**os.environ, "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=one_thread)
    if done.returncode == -signal.SIGPROF:
        return Outcome("unfinished", cap)
    if done.returncode:
        print(name, number, done.stderr[-500:], file=sys.stderr)
        return Outcome("failed", np.nan)
    return Outcome(*json.loads(done.stdout.splitlines()[-1]))


def kept(file: Path, name: str, number: int, cap: float, answer: float) -> Outcome:
    """The outcome from `file`, or a new one, which is added. A changed `answer` needs a new one."""
    key = [name, number, round(float(answer), 4)]
    for row in map(json.loads, file.read_text().splitlines() if file.exists() else []):
        if row.pop("run") == key:
            if row["seconds"] >= cap:
                return Outcome("unfinished", cap)
            if row["verdict"] != "unfinished":
                return Outcome(**row)
    outcome = attempt(name, number, cap)
    if outcome.verdict != "failed":
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("a") as lines:
            print(json.dumps({"run": key, **outcome._asdict()}), file=lines)
    return outcome


def main() -> None:
    """Print a row for each problem, and the totals."""
    arguments = common.parser(__doc__)
    arguments.add_argument("--problems", type=int, default=len(family.KINDS))
    arguments.add_argument("--seconds", type=float, default=75, help="the cap on a run's CPU time")
    arguments.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    arguments.add_argument("--keep", type=Path, help="saves and reuses the peers' runs, not ours")
    options = arguments.parse_args()
    vars(options).update({"problems": 1, "samplers": ["ours"]} if options.quick else {})
    outcomes: dict[str, list[Outcome]] = {name: [] for name in options.samplers}
    print(common.machine())
    print("\nEach cell: worst share in standard errors, error of log Z ± stated error, CPU time.")

    def row(number: int) -> list[object]:
        kind, form, made = family.problem(number)
        for name, runs in outcomes.items():
            if options.keep and name != "ours":
                runs.append(kept(options.keep, name, number, options.seconds, made.log_evidence))
            else:
                runs.append(attempt(name, number, options.seconds))
        return [number, f"{kind}, {form}", made.prior.dim, *(r[-1] for r in outcomes.values())]

    def total(name: str) -> list[object]:
        verdicts, seconds, *_ = zip(*outcomes[name], strict=True)
        base, ratio = [run.seconds for run in outcomes.get("ours", [])], ""
        if base:
            bound = "≥ " if name != "ours" and "unfinished" in verdicts else ""
            ratio = f"{bound}{np.nanmedian(np.divide(seconds, base)):.1f}"
        return [name, *map(verdicts.count, VERDICTS), f"{np.nansum(seconds):.0f}", ratio]

    numbers = range(options.seed, options.seed + options.problems)
    common.table(["problem", "kind", "unknowns", *outcomes], map(row, numbers))
    header = ["sampler", *VERDICTS, "CPU seconds", "median ratio to ours"]
    common.table(header, map(total, outcomes))


if __name__ == "__main__":
    main()
