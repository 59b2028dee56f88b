"""Every tuned number of the sampler, each with its reason.

None of them makes an exact run inexact: they decide what a run costs, and how soon it warns.
`python -m benchmarks.tuning --vary NAME` shows what one of them does.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The sampler's options. The first group is shared, and the others go by package."""

    # Shared.
    #: A working array holds about so many numbers, which take 64 MiB. Larger work is cut up.
    array_numbers: int = 2**23
    #: A difference is beyond chance at so many standard errors. Many are looked at in each run.
    standard_errors: float = 4.0
    #: A statistic or a fit needs about so many points before it says more than chance does.
    few_points: int = 50
    #: A trial of a proposal takes so many draws, which give its weights' scatter to about a tenth.
    trial_draws: int = 100
    #: A check of the model looks at so many random points or directions, so that no one decides.
    check_points: int = 6
    #: So many leading coordinates, and as many informed directions, are watched for mixing.
    watched: int = 20
    #: A search that is repeated with what it has found stops after so many rounds.
    max_rounds: int = 3
    #: An iteration that has not converged after so many steps ends where it is.
    max_iterations: int = 40
    #: A fit has settled once a step gains fewer nats than this for each point or datum.
    settled_gain: float = 2e-3
    #: A change of fewer nats than this in a whole log density or evidence is of no consequence.
    negligible_nats: float = 0.05
    #: Finite differences step this far, in the prior's standard deviations. That is well above
    #: single precision's rounding, and well within a model's curvature.
    difference_step: float = 0.01
    #: A check, or any other side task, may cost this share of the run's evaluations or time.
    overhead_share: float = 0.1

    # smc

    # kernels

    # mixture

    # linearised

    # multifidelity

    # run


TUNING = Tuning()
