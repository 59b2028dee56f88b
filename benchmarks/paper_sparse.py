"""The paper's third experiment: 20 observations on a line, and whether its clusters are modes.

    python -m benchmarks.paper_sparse [--observations FILE --reference FILE.npz]
        [--pcn-particles 6000] [--quick]

Like the paper, it cuts the samples into 8 or 4 clusters by k-means; `modes()` says how many of them
are separated.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.cluster import KMeans

from benchmarks.common import SCORES, Reference, machine, paper_problem, parser, run, save, table
from torchsmc.report.panels import field_map, label


def main() -> None:
    """Print the table, and draw the clusters' means and their fit."""
    arguments = parser(__doc__)
    for name in ("observations", "reference"):
        arguments.add_argument(f"--{name}", type=Path)
    arguments.add_argument("--pcn-particles", type=int, default=6000)
    options = arguments.parse_args()
    problem = paper_problem("sparse", options.observations, 4 if options.quick else 20)
    likelihood, along = problem.likelihood, problem.scene.points[:, 1]
    runs = {
        "mixture-pcn": (2000, None, 4),
        "gm": (60_000, None, 8),
        "pcn": (options.pcn_particles, 200, 4),
    }
    references = [Reference.load(options.reference)] if options.reference else []
    notes: list[str] = []
    figure = Figure(figsize=(17, 9), layout="constrained")

    def row(kernel: str, panels: list) -> list[object]:
        particles, steps, clusters = (100, 2, 4) if options.quick else runs[kernel]
        posterior = run(problem, kernel=kernel, particles=particles, steps=steps, seed=options.seed)
        references.append(Reference.of(posterior))
        clustering = KMeans(clusters, random_state=0).fit(posterior.samples.flatten(1).numpy())
        means = torch.from_numpy(clustering.cluster_centers_).view(clusters, *posterior.mean.shape)
        predictions = likelihood.predict(means)
        limits = {"vmin": float(means[:4].min()), "vmax": float(means[:4].max())}
        for number, (axes, mean) in enumerate(zip(panels[:4], means, strict=False), start=1):
            field_map(
                axes,
                problem.scene,
                mean.numpy(),
                f"{kernel}: cluster {number} of {clusters}",
                "u",
                **limits,
            )
        panels[4].plot(along, predictions.T, lw=0.8)
        panels[4].plot(along, likelihood.data, "k.")
        label(panels[4], f"{kernel}: the means' fit", "y", "pressure")
        misfit = (predictions - likelihood.data).norm(dim=1).mean()
        found = (clusters, f"{misfit:.4f}", len(posterior.modes()))
        notes.extend(f"{kernel}: {warning}" for warning in posterior.warnings)
        cost = (
            f"{posterior.exact_evaluations:,}",
            f"{posterior.seconds:.0f}",
            len(posterior.warnings),
        )
        return [kernel, f"{particles:,}", *found, *references[0].scores(posterior), *cost]

    print(machine())
    header = ["kernel", "particles", "clusters", "their mean misfit", "modes", *SCORES]
    table([*header, "evaluations", "seconds", "warnings"], map(row, runs, figure.subplots(3, 5)))
    print("", *notes, sep="\n")
    save(figure, options.out, "sparse_clusters.png")


if __name__ == "__main__":
    main()
