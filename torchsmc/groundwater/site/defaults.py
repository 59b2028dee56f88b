"""What a problem file leaves out. Defaults scale with the data, so units do not matter."""

import math

import numpy as np
from torch import Tensor

from torchsmc._core.tangents import affine
from torchsmc._core.tensors import Values
from torchsmc.darcy import Flux, Head
from torchsmc.darcy.conditions import SIDES, complete
from torchsmc.groundwater.problem_file.facies import facies_prior
from torchsmc.groundwater.problem_file.quantities import Unknown
from torchsmc.groundwater.problem_file.schema import Correlation
from torchsmc.groundwater.problem_file.unknowns import Unknowns
from torchsmc.groundwater.site.domain import lattice_of
from torchsmc.groundwater.site.records import Records
from torchsmc.priors import FieldPrior, Prior
from torchsmc.priors.matern import CosineBasis, LayeredField, MaternField
from torchsmc.priors.mesh_basis import MeshBasis
from torchsmc.priors.waves import WaveBasis, stretching
from torchsmc.problem.facies import FaciesInCells
from torchsmc.problem.parameters import FIELD, Parameter

LEVEL = "mean_log_transmissivity"
#: Inside an outline, the field has this many modes for each square of a correlation length. The
#: finest then have a wavelength of about a quarter of that length.
_MODES_PER_SQUARE = 50
#: The fewest modes that such a field has, however long its correlation.
_MIN_MODES = 300
#: The most modes that such a field has, however short its correlation.
_MAX_MODES = 1200
#: The kind of unit of a source that is spread over 0, 1 or 2 dimensions.
_SOURCES = ("rate", "transmissivity", "recharge")


class RelativeRecharge(Parameter):
    """A recharge whose prior is that of its ratio to the geometric mean of T.

    That ratio is all that heads can tell of it.
    """

    needs = (FIELD,)

    def value(self, coordinates: Tensor, values: Values) -> Tensor:
        """The recharge `[batch]`: the drawn ratio × exp(mean ln T)."""
        return self.prior(coordinates) * affine(lambda u: u.flatten(1).mean(1), values[FIELD]).exp()


class Defaults(Unknowns):
    """Gives each part of the model as the file states it, or else assumes it.

    Attributes:
        finer: If this is a coarse copy of a site, that site. Its unknowns keep their meaning.
        anchored: Whether some line sets the heads' level.
        edge_is_fixed: Whether an outline has heads all along it.
        length, typical_level: The correlation length and ln T, or guesses at them.
        scales: For each unknown that is a source, the factor from its unit to the model's.
    """

    def __init__(
        self, records: Records, cells: int | None, finer: "Defaults | None" = None
    ) -> None:
        self.finer = finer
        self.file, self.records = records.file, records
        super().__init__(records.units)
        self.scales: dict[str, float] = {}
        self.warnings: list[str] = []
        self.lattice = lattice_of(records, cells, self.notes)
        self.grid, self.area = self.lattice.grid, float(self.lattice.mesh.areas.sum())
        self.length, self.typical_level = math.sqrt(self.area) / 3, 0.0
        self.anchored = any(line.kind != "flux" for _, line, _ in records.lines)
        self.edge_is_fixed = records.outline is not None and self._edge_is_fixed()

    def _edge_is_fixed(self) -> bool:
        wanted = self.file.boundary.outline
        if wanted is None and self.anchored:
            self.assume('that no water crosses the outline; boundary.outline = "unknown" frees it')
        elif wanted is None and self.records.pumping:
            self.assume('no drawdown at the outline; boundary.outline = "no flow" makes it a wall')
        return wanted == "unknown" or not (wanted or self.anchored)

    def source(self, name: str, given: float | Unknown, dimensions: int) -> float | str:
        """A source in the model's units, or else the `name` of its unknown, which is added.

        It is a rate, a flux or a recharge, as it is spread over 0, 1 or 2 `dimensions`.
        """
        factor = self.units.forcing(dimensions)
        value = self.quantity(name, given, _SOURCES[dimensions])
        if isinstance(value, str):
            self.scales[name] = factor
        return value if isinstance(value, str) else factor * value

    def plane(self) -> tuple[str, tuple[str, str]]:
        """The unknowns of a plane of heads: its level at the grid's centre, and its slopes."""
        assert self.records.heads is not None
        slope = Unknown(mean=0, std=5 * self.records.spread / max(self.grid.lengths))
        level = Unknown(mean=float(self.records.heads.values.mean()), std=2 * self.records.spread)
        slopes = ("boundary_slope_x", "boundary_slope_y")
        for name in slopes:
            self.quantity(name, slope)
        self.quantity("boundary_head", level, "head")
        return "boundary_head", slopes

    def boundary(self) -> dict[str, Head | Flux]:
        """The given sides; on the others, the heads follow one unknown plane."""
        conditions: dict[str, Head | Flux] = {}
        for name in SIDES:
            side = getattr(self.file.boundary, name)
            if side is not None and side.head is not None:
                conditions[name] = Head(self.quantity(f"{name}_head", side.head, "head"))
            elif side is not None:
                conditions[name] = Flux(self.source(f"{name}_flux", side.flux, 1))
        if open_sides := [name for name in SIDES if name not in conditions]:
            conditions |= dict.fromkeys(open_sides, Head(*self.plane()))
            self.assume(
                f"that the boundary heads ({', '.join(open_sides)}) follow one unknown plane"
            )
        return conditions if self.anchored else complete(conditions)

    def level(self, measured: np.ndarray | None, driven: float) -> float | str:
        """The field's mean. `driven` is how far the sources move the heads where T = 1."""
        if isinstance(self.file.prior.mean, float | Unknown):
            return self.quantity(LEVEL, self.file.prior.mean)
        if measured is not None:
            centre, reason = float(measured.mean()), "around the measurements"
        elif driven:
            centre = math.log(driven / self.records.spread)
            reason = "around where the sources explain the heads"
        elif self.typical_level:
            centre, reason = self.typical_level, "to match the lines' conductance"
        else:
            self.assume("a mean log-transmissivity of 0")
            return 0.0
        self.assume(f"an unknown mean log-transmissivity, {centre:.3g} ± 2, {reason}")
        return self.quantity(LEVEL, Unknown(mean=centre, std=2))

    def recharge_for_a_mound(self) -> float | str | None:
        """An unknown recharge, if the file has no physics and the heads need a source.

        Without a source no head can lie outside the boundary's; a mound's or a trough's do.
        """
        file, records, grid = self.file, self.records, self.grid
        if file.recharge is not None or records.heads is None:
            return None
        fluxes = any(line.kind == "flux" for _, line, _ in records.lines)
        unsaid = not (file.wells or fluxes or file.boundary.model_fields_set - {"outline"})
        curved = records.scatter(bowl=True) < 0.85 * records.scatter()
        if not (unsaid and len(records.heads.values) >= 12 and curved):
            self.assume("no recharge")
            return None
        curvature = 2 * records.spread * math.pi**2 * sum(length**-2 for length in grid.lengths)
        curvature /= records.units.forcing(2)
        self.assume(
            f"an unknown uniform recharge, 0 ± {curvature:.3g} times the typical T, "
            "because the heads form a mound or a trough"
        )
        self.source("recharge", Unknown(mean=0, std=curvature), 2)
        ratio = self.parameters["recharge"]
        self.parameters["recharge"] = RelativeRecharge(ratio.name, ratio.prior, ratio.unit)
        return ratio.name

    def waves(self, given: Correlation, mean: float, matern: dict[str, float]) -> LayeredField:
        """A field in the cells, which may be anisotropic."""
        stretch = stretching([given.ratio or 1, 1], 90 - (given.bearing or 0))
        axes, places = (
            [axis.numpy() for axis in self.grid.axes],
            np.flatnonzero(self.lattice.active),
        )
        unknown = isinstance(given.length, str | Unknown)
        basis = WaveBasis(axes, matern["length"], given.smoothness or 1.0, stretch, unknown)
        return LayeredField(basis, np.array(mean), 0 * places, places, 0.0, None, **matern)

    def _usual_length(self) -> float:
        usual = math.sqrt(math.prod(self.grid.lengths) if self.lattice.whole else self.area) / 3
        # The domain of pumping tests is mostly margin.
        is_filled = self.records.heads or self.records.outline or self.file.domain.x
        return usual if is_filled else usual / 2

    def facies(self, typical: float) -> FaciesInCells:
        """The prior of the facies. The logarithm of an "unknown" T is about `typical`."""
        areas = np.full(len(self.lattice.mesh.areas), math.prod(self.grid.spacing))
        field, self.length = facies_prior(
            self.file,
            self,
            self._usual_length(),
            typical,
            areas,
            lambda given, matern: self.waves(given, 0.0, matern),
        )
        field.grid, field.on_grid = self.grid, self.lattice.placement(None).as_arrays
        return field

    def field(self, mean: float) -> tuple[Prior, dict[str, float]]:
        """The prior of ln T, and the settings of its correlation."""
        lattice = self.lattice
        matern = self.correlation(self.file.prior, self._usual_length(), "the log-transmissivity")
        self.length = matern["length"]
        if self.file.prior.ratio:
            field: MaternField = self.waves(self.file.prior, mean, matern)
            field.grid, field.on_grid = self.grid, lattice.placement(None).as_arrays
            return field, matern
        if lattice.whole and not {"std", "length"} & self.parameters.keys():
            return FieldPrior.from_correlation(self.grid, **matern, mean=mean), matern
        modes = int(np.clip(_MODES_PER_SQUARE * self.area / self.length**2, _MIN_MODES, _MAX_MODES))
        basis = CosineBasis(self.grid) if lattice.whole else MeshBasis(lattice.mesh, modes)
        field = MaternField(basis, mean, **matern)
        field.grid, field.on_grid = self.grid, lattice.placement(None).as_arrays
        return field, matern
