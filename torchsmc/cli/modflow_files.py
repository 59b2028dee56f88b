"""What a run writes for a MODFLOW model, beside its result."""

from dataclasses import replace
from pathlib import Path

from torchsmc._core.errors import InputError
from torchsmc.cli.common import say
from torchsmc.inference.posterior import Posterior
from torchsmc.modflow.export import export
from torchsmc.modflow.results import ModelResults
from torchsmc.problem.scene import Scene
from torchsmc.report.tables import write_predictions, write_residuals
from torchsmc.site import maps

FOLDER = "modflow"
#: The report shows the maps of so many layers.
_MOST_LAYERS = 4


def check_apart(folder: Path, model: ModelResults) -> None:
    """Refuse a result's `folder` that would write into the model's, or replace another."""
    own, source = (folder / FOLDER).resolve(), model.source.files.source.resolve()
    if source.is_relative_to(own) or folder.resolve() == source:
        raise InputError(f"--out {folder} would write over the model in {source}. Choose another.")
    if own.exists() and not (own / "ensemble.pst").exists():
        raise InputError(
            f"{own} is not an earlier result, and would be replaced. Choose another --out."
        )


def write(
    folder: Path, model: ModelResults, posterior: Posterior, scene: Scene
) -> tuple[Posterior, Scene]:
    """Check the twin, and write everything but the report; return what that shows."""
    layout, described, fits = model.layout, model.described(), model.fits(posterior)
    cautions, outcome = model.check(posterior), model.outcome(posterior)
    whole = replace(
        posterior,
        samples=posterior.samples | {"u": model.on_the_grid(posterior.samples["u"].cpu())},
        dimensions={"u": layout.dimensions},
        grids={"u": scene.grid} if model.raster else {},
        observed=posterior.observed | described,
        maps=model.maps(posterior, outcome),
        warnings=[*posterior.warnings, *model.data.misfits(fits), *cautions],
        settings=posterior.settings | model.record(outcome),
    )
    whole.save(folder, overwrite=True)
    export(folder / FOLDER, model.pairing, posterior.samples)
    write_residuals(folder / "residuals.csv", described, fits)
    if model.sites:
        write_predictions(model.sites.found, folder / "predictions.csv", model.predictions(outcome))
    try:
        if whole.maps:
            maps.write_pixels(folder / "maps.tif", whole.maps, scene.grid, model.placing.plane.crs)
    except ImportError as error:
        say(f"maps.tif was not written. {error}")
    fields = [
        (name[0].upper() + name[1:], "sd of " * name.startswith("std") + scene.field_label, band)
        for name, band in whole.maps.items()
        if "ln K" in name
    ]
    flows = fits[-1] if model.data.readings[-1].kind == "flow" else None
    labels = ("", f"inflow{model.units.label('rate')}")
    return whole, replace(
        scene, fields=fields[: 2 * _MOST_LAYERS], steady_tests=flows, curve_labels=labels
    )
