"""What a run writes for a site, beside its result."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torchsmc._core.errors import InputError
from torchsmc.cli.common import say
from torchsmc.inference.posterior import Posterior
from torchsmc.problem.scene import Scene
from torchsmc.report.tables import write_predictions, write_residuals
from torchsmc.site import maps
from torchsmc.site.results import SiteResults


def completed(site: SiteResults, posterior: Posterior) -> Posterior:
    """With its field on the grid, its data described, its maps and its water balance."""
    lattice, described, field = site.lattice, site.described(), posterior.samples["u"].cpu()
    if len(set(described["kind"])) > 1:
        described["is_head"] = (described["kind"] == "head").astype(np.int8)
    bands = maps.bands(field.flatten(1), site.heads(posterior))
    balance = {
        "water_balance": site.balance(posterior),
        "unit_of_flow": site.records.units.label("rate").strip(" ()"),
    }
    crs = site.records.plane.crs
    return replace(
        posterior,
        samples=posterior.samples | {"u": lattice.on_grid(field)},
        observed=posterior.observed | described,
        maps={name: lattice.on_grid(band[None])[0].numpy() for name, band in bands.items()},
        settings=posterior.settings | balance | {"crs": crs and crs.to_wkt()},
    )


def predict(folder: Path, site: SiteResults, posterior: Posterior) -> None:
    """Write `predictions.csv`, if it is asked for."""
    if site.records.sites is None:
        return
    if posterior.grids["u"] != site.lattice.grid:
        raise InputError(
            f"{folder} holds a finished result on another domain, which the places to predict have "
            "changed. Choose another --out, or add --overwrite."
        )
    write_predictions(site.records.sites, folder / "predictions.csv", site.predictions(posterior))


def write(folder: Path, site: SiteResults, posterior: Posterior, scene: Scene) -> Scene:
    """Write the tables and the GeoTIFF of a `completed` posterior; return what its report shows."""
    predict(folder, site, posterior)
    fits, records, lattice = site.fits(posterior), site.records, site.lattice
    write_residuals(folder / "residuals.csv", site.described(), fits)
    bands = {
        name: lattice.in_cells(torch.from_numpy(band[None]))[0]
        for name, band in posterior.maps.items()
    }
    try:
        maps.write_maps(folder / "maps.tif", bands, lattice, records.outline, records.plane.crs)
    except ImportError as error:
        say(f"maps.tif was not written. {error}")
    steady = fits[-1] if records.pumping and records.pumping.asked.times is None else None
    labels = (f"time{records.units.label('time')}", f"drawdown{records.units.label('head')}")
    return replace(
        scene, curves=list(site.curves(posterior)), curve_labels=labels, steady_tests=steady
    )
