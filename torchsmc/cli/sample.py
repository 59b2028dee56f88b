"""`sample.py` and `torchsmc-sample`."""

from pathlib import Path
from time import monotonic
from typing import Annotated

from typer import Option

from torchsmc._core.system import any_length
from torchsmc.cli import common
from torchsmc.cli.options import ProblemOptions, RunOptions

app = common.application()


@app.command()
def sample(
    example: Annotated[
        str | None,
        Option(
            help="darcy (the default), aquifer, tomography, channels, sparse, four-modes, "
            "aristoff-bangerth.",
            metavar="NAME",
        ),
    ] = None,
    observations: Annotated[
        Path | None, Option(help="A table of x, y and value on the unit square.", metavar="FILE")
    ] = None,
    noise: Annotated[float | None, Option(help="The observations' standard deviation.")] = None,
    problem: common.ProblemOption = None,
    grid: Annotated[
        int | None, Option(help="Cells along the longer side.  [default: 20 to 32]")
    ] = None,
    alpha: common.AlphaOption = None,
    kernel: Annotated[
        str, Option(help="Exact: mixture-pcn, hmc, pcn, pcn-gm, rw. Approximate: gm, kde.")
    ] = "mixture-pcn",
    start: Annotated[
        str, Option(help="prior, linearised, or auto, which tries the linearised start first.")
    ] = "auto",
    particles: Annotated[
        int | None, Option(help="How many samples.  [default: 1000 for most]")
    ] = None,
    chains: Annotated[
        int, Option(help="Independent runs that share the particles out.", min=1)
    ] = 1,
    steps: Annotated[int | None, Option(help="Moves in each stage.  [default: as needed]")] = None,
    descents: Annotated[
        int | None, Option(help="The starts of the search for other modes.  [default: 152]", min=0)
    ] = None,
    time: Annotated[
        str | None,
        Option(help="Give the best answer within this time, such as 30min.", metavar="DURATION"),
    ] = None,
    thorough: Annotated[
        bool | None,
        Option(
            help="Check at length that the particles have arrived.  [default: if that is cheap]"
        ),
    ] = None,
    seed: common.SeedOption = 0,
    device: common.DeviceOption = "auto",
    dtype: Annotated[str, Option(help="float64 or float32.")] = "float64",
    surrogate: Annotated[
        str | None,
        Option(
            help="coarse, learn, alone, darcy, or a file from train.py.", metavar="NAME_OR_PATH"
        ),
    ] = None,
    coarse_grid: common.CoarseOption = None,
    out: Annotated[
        Path | None,
        Option(help="The result's folder.  [default: a new one in results/]", metavar="DIR"),
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on with the run in --out, if any.")
    ] = False,
    overwrite: common.OverwriteOption = False,
    quiet: common.QuietOption = False,
    check: Annotated[
        bool,
        Option("--check", help="Say how the input is read, run the prior, and sample nothing."),
    ] = False,
    reuse: Annotated[
        Path | None,
        Option(help="Answer the file's questions from this result's samples.", metavar="RESULT"),
    ] = None,
    export_sample: Annotated[
        list[int] | None,
        Option(help="Also write this sample, from 0, as a MODFLOW model.", metavar="N"),
    ] = None,
) -> None:
    """Sample the posterior of a field; write posterior.nc, summary.json and report.png."""
    advice, began = list[str](), monotonic()
    with common.exit_status(advice):
        if problem and problem.is_file():  # Its mistakes need not wait for the import of torch.
            from torchsmc.groundwater.problem_file.loading import Document

            Document(any_length(problem))
        from torchsmc.cli.sample_run import run

        run(
            ProblemOptions(example, observations, problem, noise, grid, alpha),
            RunOptions(
                kernel,
                particles,
                steps,
                seed,
                device,
                dtype,
                surrogate,
                out,
                resume,
                overwrite,
                quiet,
                start,
                chains,
                coarse_grid,
                descents,
                time,
                thorough,
                began,
                check,
                reuse,
                tuple(export_sample or ()),
            ),
            advice,
        )
