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
    #: Particles that are relatives may inflate a statistic's variance by this factor. More shows
    #: that they have not mixed, or that the data have a part in it.
    relatives_inflation: float = 2.0
    #: A mixture has at most so many components. Each one is evaluated for every proposal.
    max_components: int = 24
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
    #: The stages' log evidence may fall short by so many times the sum of the correlations that
    #: they ended with. This comes from comparing it with sharp estimates by bridge sampling.
    lag_allowance: float = 0.3
    #: Up to this dimension, plain steps reach every coordinate within a check.
    small_dimension: int = 128
    #: A model that takes longer than this for each sample is too dear to check at length.
    slow_seconds: float = 1e-3
    #: A thorough run checks its result by at least so many plain steps.
    checking_steps: int = 100
    #: A thorough run stops repeating its last stage at so many evaluations for each particle.
    thorough_effort: int = 4000
    #: The steps of pCN may number so many if that will mix the last stage. The paper's dense data
    #: need over half of them.
    longest_effort: int = 30_000
    #: Particles that end with this correlation have not mixed.
    unmixed_correlation: float = 0.35
    #: Nor have those whose mean has so many times the variance of independent draws.
    unmixed_inflation: float = 5.0
    #: An error of the log evidence that could change which of two models is preferred.
    vague_evidence: float = 0.5
    #: Near the posterior the run goes straight to temperature 1 if that leaves this share of the
    #: usual effective size, since a last stage for the last few percent would double the cost.
    last_step_share: float = 0.75
    #: Weights of which none is so many times their mean have no tail to speak of.
    light_tail: float = 5.0

    # kernels
    #: The paper's kernels halve β at once after a sweep that accepts less than this, because the
    #: whole stage would otherwise be stuck.
    stuck_sweep_acceptance: float = 0.01
    #: Below this acceptance, the target has tails that the mixture of the fresh draws lacks, or a
    #: Hamiltonian path has a step that is still being tuned.
    poor_acceptance: float = 0.5
    #: Above this acceptance of fresh draws, a better mixture could not repay its cost, and a long
    #: step in temperature is safe, because the particles are replaced anyway.
    close_fit_acceptance: float = 0.7
    #: A move is taken to forget its start in so many steps, unless it measures that fewer will do.
    max_steps_to_forget: float = 25.0
    #: A move's progress is averaged over coordinates with minus this power, because the slowest set
    #: the cost.
    slowest_coordinate_power: int = 4
    #: Each particle's local or Hamiltonian step is random, and as short as this share of the tuned
    #: one. Particles in narrow places then get out, and no path is periodic.
    min_step_share: float = 0.5
    #: A Hamiltonian path grows while its squared jump rises faster than this power of its length.
    #: The cost rises with the power 1, and longer paths are accepted less often.
    hmc_break_even_power: float = 1.3
    #: Below this gain for each evaluation, the mixture is slow enough for HMC to be worth a try.
    slow_mixture_gain: float = 0.09
    #: Under a poor fit, HMC may cost so many evaluations for each sweep of the mixture, to reach
    #: tails.
    hmc_tail_cost_per_sweep: int = 3
    #: HMC is given up if the mixture gains so many times more, as it does if the gradient is wrong.
    hmc_useless_gain_ratio: int = 10
    #: A step in temperature leaves this share of the particles effective if the mixture fits
    #: closely.
    boldest_ess_fraction: float = 0.2
    #: A step in temperature leaves this share effective in few dimensions, unless the fit is close.
    #: A fit of several components follows a narrowing target only in short steps.
    cautious_ess_fraction: float = 0.8
    #: A step beyond the paper's may multiply the temperature by this if one Gaussian fits closely.
    gaussian_temperature_ratio: float = 3.0
    #: A step beyond the paper's may multiply the temperature by this if no one Gaussian fits
    #: closely, so that a mode that is about to part keeps particles.
    mixture_temperature_ratio: float = 1.5
    #: The first step of a Hamiltonian move rotates by this angle, in radians, so that a path takes
    #: about four.
    hmc_first_step: float = 0.4

    # mixture
    #: A mean or a log spread depends on an unknown scale through so many smooth terms.
    scale_terms: int = 5
    #: A result's mixture covers at most so many coordinates for each effective point.
    #: Cross-validation trains on four fifths of the points, and finds no narrow direction in as
    #: many coordinates.
    covered_coordinates_per_point: float = 0.7
    #: A result's EM ends after so many iterations. It creeps for ever with more components than
    #: clusters, but needs hundreds to part clusters that overlap.
    max_result_em_iterations: int = 300
    #: Up to this dimension, components are cheap enough to follow a curved or skewed blob too.
    few_dimensions: int = 8
    #: A covariance from gradients gives its guess the weight dimensions / points to this power. It
    #: is steep, because a Gaussian's estimate has no sampling noise once there are more points.
    gradient_guess_power: int = 6
    #: A result's mixture is widened to at most so many coordinates, and a kernel first searches so
    #: many leading ones. The cost of a fit is then the same on any grid.
    max_mixture_coordinates: int = 1024
    #: A kernel fits positions in at most so many coordinates. Each stage pays the cube of their
    #: number.
    max_kernel_coordinates: int = 400
    #: A covariance needs so many effective points, or gradients, for each of its dimensions.
    points_per_dimension: int = 4
    #: Between two modes the density falls below this share of the lower one's.
    mode_valley_density: float = 0.35
    #: A mixture is cross-validated in so many folds. Each costs an eigendecomposition; with fewer,
    #: the eigenvectors would come from too small a share of the points.
    mixture_folds: int = 5
    #: Clusters must beat one Gaussian, and a valley between modes must be low, by so many standard
    #: errors. Few such tests are made, and a stricter one would miss light modes.
    cluster_standard_errors: int = 2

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
    #: On a CPU so many points are mapped together. A killed run loses one such group.
    cpu_group: int = 128

    # linearised: descents
    #: Descents and checks begin this far from the prior's mean, where a symmetric model is flat.
    start_spread: float = 0.3
    #: On a CPU so many descend together. Each takes as many gradients as the neediest of them.
    descents_at_once: int = 32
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
    #: The result's particles must be worth two thirds of their number.
    final_inflation: float = 1.5

    # linearised: other modes
    #: Less than this share of the evidence is not worth a component, nor a warning.
    negligible_share: float = 0.003
    #: A rough estimate of a log weight or a log mass gets this much benefit of the doubt.
    log_margin: float = 2.0
    #: Beside a curved map at most so many components are tried, for every draw must invert each of
    #: them.
    max_curved_components: int = 6
    #: This share of the draws is spread evenly over the components, whose masses are estimates.
    defensive_share: float = 0.2

    # multifidelity
    #: In the search for modes, a surrogate that misses more than this share of the change in the
    #: residuals is wrong at that start, even if it is as wrong at all the others.
    surrogate_max_relative_error: float = 0.25
    #: A network errs without bound where a curved manifold leaves its examples. The weights then
    #: have tails that no trial shows, and cost as if its error were so many times as large.
    network_tail_factor: float = 2.0
    #: Behind a surrogate, a stage's moves end after so many evaluations for each particle. A move
    #: costs up to three exact solves, where that of a plain RTO map costs dozens, so more are
    #: allowed.
    guided_move_effort: int = 60
    #: A trained network that stands alone may cost this share of the solves of a run without it. So
    #: little is lost if it must be dropped.
    lone_network_solve_share: float = 0.2
    #: A network that learns during a run is first trained on so many exact solves. Far fewer teach
    #: it too little, and more leave it few solves to save.
    surrogate_training_solves: int = 500
    #: The data pin a direction down if they narrow the prior about this many times. Along any
    #: other, the error would change too much between the point where it was found and the draw.
    shear_min_narrowing: float = 3.0
    #: In a run from the prior, a surrogate is dropped if the exact model accepts less than this
    #: share of its excursions. Most exact solves are then wasted. Likewise a blind step is not put
    #: to the surrogate if it has less than this chance.
    surrogate_min_second_acceptance: float = 0.1
    #: In a move's effort, one evaluation of a network that learns counts as this share of a solve.
    #: A model that is quicker than that has little to gain from a network.
    network_price: float = 0.1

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
    #: With so many blocks for each rank the load is even. Ranks also meet after so many.
    blocks_per_rank: int = 8
    #: Chains differ only if chance would make them do so in a smaller share of runs than this.
    chain_false_alarms: float = 1e-3
    #: The journal leaves out a large answer that came at more numbers a second than this, for it
    #: is hardly slower to find again than to keep.
    journal_speed: float = 1e6
    #: About the seconds that CUDA takes to start and to load its libraries.
    gpu_start_seconds: float = 2.0
    #: About the seconds that the sampler's own launches add to each batch on a GPU.
    gpu_launch_seconds: float = 1e-3


TUNING = Tuning()
