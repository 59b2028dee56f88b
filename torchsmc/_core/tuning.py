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
    #: What is kept throughout a phase, such as draws or a Jacobian, takes at most so many bytes.
    stored_bytes: int = 2**29
    #: A model gets at least so many samples in one call, where there are so many.
    min_batch: int = 64
    #: A fit or a whole Jacobian covers at most so many coordinates, since it costs their cube.
    max_coordinates: int = 2048
    #: A fit or a statistic takes at most so many particles. More cost more time than they save.
    max_points: int = 8192
    #: A mean or a cluster must stand on so many effective points. Fewer agree by chance.
    least_members: int = 5
    #: A loop whose every step costs each particle a solve makes at most so many steps.
    max_inner_steps: int = 16
    #: A fitted standard deviation is widened by this factor, so that its draws cover the tails.
    widening: float = 1.2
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

    # smc: batches
    #: On a CPU a batch has about so many coordinates in all, which stay in the cache.
    cache_numbers: int = 2**18
    #: On a GPU it has about so many, which keep the device busy.
    gpu_block_numbers: int = 2**25
    #: Fewer samples or coordinates than this make a call no quicker.
    small_batch: int = 256

    # smc: when the moves end, and what is warned of
    #: Before the last stage, particles from the prior may keep this correlation with its start.
    stage_correlation: float = 0.5
    #: In few dimensions they can afford to keep only this, and so trail the target less.
    thorough_correlation: float = 0.15
    #: The result's particles keep this much, which is about what chance shows in a thousand.
    final_correlation: float = 0.05
    #: The last stage ends at the latest after so many evaluations for each particle.
    final_effort: int = 300
    #: A goal's last digits are the dearest, so it is eased from so many evaluations each on.
    full_price: float = 3.0
    #: From there, each doubling of the cost lets so much more correlation remain.
    correlation_slack: float = 0.03
    #: Likewise it lets so much more inflation of a mean's variance remain.
    inflation_slack: float = 0.15
    #: Beside the leading coordinates, so many of the fitted ones are watched.
    watched_fitted: int = 256
    #: Particles that end with this correlation have not mixed.
    unmixed_correlation: float = 0.35
    #: Nor have those whose mean has so many times the variance of independent draws.
    unmixed_inflation: float = 5.0
    #: An error of the log evidence that could change which of two models is preferred.
    vague_evidence: float = 0.5
    #: Weights of which none is so many times their mean have no tail to speak of.
    light_tail: float = 5.0

    # kernels
    #: Hamiltonian moves adapt their step toward this acceptance, near the optimum of 0.65.
    hmc_target_acceptance: float = 0.7
    #: Their first step rotates by this angle, in radians, so that a path takes about four.
    hmc_first_step: float = 0.4

    # mixture

    # linearised: the Jacobian
    #: Along a direction with a smaller singular value, the data narrow the prior by under 5 %.
    informed: float = 0.3
    #: A direction with a smaller singular value stays uninformed anywhere in the posterior.
    faint: float = 0.05
    #: A first sketch of a Jacobian or a Hessian has about this rank, which most problems stay
    #: below.
    sketch_rank: int = 128
    #: A sketch grows to this rank at most, for each draw's determinant costs its cube.
    max_rank: int = 640
    #: This share of a sketch's directions must be uninformed, which makes the others accurate.
    oversampling: float = 0.25
    #: A derivative may be off by this share, which is about the error that a log weight then has.
    derivative_error: float = 0.01
    #: A copy of a point takes at least so many gradients, which repay its own forward solve.
    gradients_per_copy: int = 12
    #: From so many directions on, the Jacobian is most of a draw's cost, and worth economies.
    many_directions: int = 80
    #: On a CPU so many points descend or are mapped together. A killed run loses one such group.
    cpu_group: int = 128

    # linearised: descents
    #: Descents and checks begin this far from the prior's mean, where a symmetric model is flat.
    start_spread: float = 0.3
    #: While the misfits are large, the noise is inflated to this share of them, which keeps the
    #: steps short enough for the linear model.
    noise_inflation: float = 0.15
    #: So many lengths of a step are tried. Still shorter ones are not worth a solve.
    step_lengths: int = 5
    #: So many chord steps may bring a trial back from the tangent to a curved valley.
    corrections: int = 2
    #: A trial is accepted if it gains this share of what the linear model predicts (Armijo).
    sufficient_gain: float = 0.25
    #: From one step to the next, a length or an error is trusted to change by this factor.
    trust_growth: float = 2.5
    #: A model whose linearisation is off by less than this share is as good as linear on the way.
    max_nonlinearity: float = 0.4
    #: A descent, or the inversion of a map, takes about so many steps.
    solves_to_fit: int = 8

    # linearised: maps and their draws
    #: A draw is solved once it is this near to its aim, in the posterior's standard deviations.
    map_tolerance: float = 0.1
    #: A point that must be the same as another, or lie on the manifold, must come this near.
    root_tolerance: float = 0.03
    #: The Laplace approximation is enough if this share of its draws is effective. The RTO map's
    #: cost ten times as much.
    min_laplace_share: float = 0.5
    #: Log weights that scatter by less leave a third of the draws effective, and need no new fit.
    good_scatter: float = 1.1
    #: If the log weights scatter by more than this, tempering from the prior is the shorter way.
    max_scatter: float = 6.0
    #: Without tangents a draw takes a gradient for every datum, which only this scatter repays.
    max_scatter_without_tangents: float = 2.0
    #: The fit of the curvature changes no spread by more than this factor. It is no guide beyond.
    max_stretch: float = 1.8
    #: A regression on the coordinates takes at most so many points, for it costs their cube.
    regression_points: int = 600
    #: A map is of no use if it fails or folds at a larger share of the points than this.
    max_lost_share: float = 0.3
    #: A smaller share of the posterior may be out of a map's reach: it is within the samples'
    #: error.
    negligible_loss: float = 0.01
    #: There are at most so many first draws for each particle. Beyond that, tempering is cheaper.
    max_draws_per_particle: int = 16
    #: A round of further draws has at least this share of the particles, for ranks wait after each.
    round_share: float = 0.25
    #: A draw with so many times the mean weight is always weighed. Thinning harder saves little.
    max_thinning: float = 3.0
    #: Before the last stage, moves end once a mean's variance is inflated by no more than this.
    stage_inflation: float = 1.8
    #: The result's particles must be worth two thirds of their number.
    final_inflation: float = 1.5
    #: If the moves leave this inflation, constrained HMC takes over.
    slow_inflation: float = 2.0

    # linearised: other modes
    #: Less than this share of the evidence is not worth a component, nor a warning.
    negligible_share: float = 0.003
    #: A rough estimate of a log weight or a log mass gets this much benefit of the doubt.
    log_margin: float = 2.0
    #: At most so many components are tried. A posterior that needs more is better tempered.
    max_map_components: int = 24
    #: Beside a curved map at most so many are tried, for every draw must invert each of them.
    max_curved_components: int = 6
    #: This share of the draws is spread evenly over the components, whose masses are estimates.
    defensive_share: float = 0.2

    # multifidelity

    # run
    #: With a time limit, the search for the MAP point takes this share of it. The samples need
    #: most.
    descent_share: float = 0.35
    #: A sample fits the data badly if its χ² is so many times what is expected, and beyond chance.
    unfit_ratio: float = 1.5
    #: A run that tempers from the prior, or needs the RTO map, evaluates its particles about so
    #: often.
    typical_batches: int = 400
    #: Chains differ if their shares of a mode are so far apart, and by more than chance.
    chain_share_gap: float = 0.1
    #: A Gaussian is fitted to an earlier result in one coordinate for every so many samples.
    points_per_coordinate: int = 10
    #: With so many blocks for each rank the load is even. Ranks also meet after so many.
    blocks_per_rank: int = 8
    #: About the seconds that CUDA takes to start and to load its libraries.
    gpu_start_seconds: float = 2.0
    #: About the seconds that the sampler's own launches add to each batch on a GPU.
    gpu_launch_seconds: float = 1e-3


TUNING = Tuning()
