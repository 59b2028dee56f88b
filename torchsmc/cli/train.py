"""`train.py` and `torchsmc-train`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from torchsmc.cli import common
from torchsmc.cli.options import ProblemOptions, TrainOptions

app = common.application()


@app.command()
def train(
    out: Annotated[
        Path, Option(help="The checkpoint to write; its plot goes beside it.", metavar="FILE")
    ],
    example: Annotated[
        str | None,
        Option(help="darcy (the default), aquifer, sparse or tomography.", metavar="NAME"),
    ] = None,
    problem: common.ProblemOption = None,
    grid: Annotated[
        int | None, Option(help="Cells along the longer side.  [default: 64, or the site's]")
    ] = None,
    alpha: common.AlphaOption = None,
    samples: Annotated[int, Option(help="How many fields to solve.", min=20)] = 6000,
    epochs: Annotated[int, Option(help="The most passes over them.", min=1)] = 40,
    refine: Annotated[
        Path | None,
        Option(help="A result's folder: refine --surrogate on its samples.", metavar="DIR"),
    ] = None,
    surrogate: Annotated[
        str | None,
        Option(
            help="coarse, to learn that solver's correction; alone; or a file to start from.",
            metavar="NAME_OR_PATH",
        ),
    ] = None,
    coarse_grid: common.CoarseOption = None,
    seed: common.SeedOption = 0,
    device: common.DeviceOption = "auto",
    overwrite: common.OverwriteOption = False,
    quiet: common.QuietOption = False,
    resume: Annotated[bool, Option("--resume", help="Go on with a correction's training.")] = False,
) -> None:
    """Train a Fourier neural operator for sample.py's --surrogate."""
    with common.exit_status([]):
        from torchsmc.cli.train_run import run

        run(
            ProblemOptions(example=example, problem=problem, grid=grid, alpha=alpha),
            TrainOptions(
                out,
                samples,
                epochs,
                refine,
                surrogate,
                seed,
                device,
                overwrite,
                quiet,
                coarse_grid,
                resume,
            ),
        )
