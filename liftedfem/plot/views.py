"""Views with pyvista. All are collective, and only rank 0's plotter shows the lifted solution.

Scenes are drawn at unit size, since graphics cards have too few digits for map coordinates.
"""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from liftedfem.bounds.certificate import CommodityCertificate
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.hull import cross
from liftedfem.model.units import UnitProblem
from liftedfem.plot.ground import backdrop, corners_in_view
from liftedfem.plot.pixels import Pixels, pixels_near, shades
from liftedfem.plot.renderer import require_renderer
from liftedfem.plot.style import (
    EDGE,
    OBSTACLE,
    SINK,
    SOURCE,
    STREET,
    UNSERVED,
    headline,
    relative_widths,
)
from liftedfem.result import Result, point_problem
from liftedfem.runtime.ranks import on_root

if TYPE_CHECKING:
    import pyvista

_HEIGHT = 0.45
"""The drawn height of the total mass, relative to the domain's width."""

_FILM = 0.002
"""The height by which flat things lie on top of one another."""

_MARGIN_ZOOM = 1.25
"""The camera's zoom for fields on a mesh with a margin round the terminals."""

_AROUND = 0.1
"""How far the ground is shown beyond the network, relative to the terminals' extent."""

_THINNEST = 0.002
_CROWD = 30
"""With more terminals than this, the tubes get thinner."""

_FAINTEST = 1e-4
"""The least share of the total mass that the colours of a flux tell from none."""

_BAR = {
    "position_x": 0.3,
    "position_y": 0.02,
    "width": 0.6,
    "height": 0.06,
    "fmt": "{:.5g}",
    "title_font_size": 20,
    "label_font_size": 16,
    "n_labels": 2,
}


def view_network(result: Result, **options: Any) -> "pyvista.Plotter":
    """The network as tubes, whose width and colour show the mass.

    Args:
        result: What to show.
        options: For `pyvista.Plotter`, as in all views.

    Raises:
        NoRenderer: If pyvista cannot draw here, as in all views.
    """
    scene = _Scene(result, f"Network: {headline(result)}", options)
    limits = (0, result.network.masses.max())
    radius = 0.014 * min(1.0, _CROWD / max(len(result.problem.points), 1)) ** 0.3
    scene.add_network(radius, scalars="mass", cmap="viridis_r", clim=limits, scalar_bar_args=_BAR)
    if (grid := result.problem.ground.grid) is not None:
        scene.add_pixels(pixels_near(grid, result.network.points, _AROUND * scene.unit.length))
    return scene.from_above()


def view_image(result: Result, *, periodic: bool = False, **options: Any) -> "pyvista.Plotter":
    """The image u, which jumps across each edge of the network by the mass on it.

    Args:
        result: What to show.
        periodic: Repeat the colours with the total mass as their period. That hides the cut from
            a single interior source or sink, across which u jumps by that much.
        options: For `pyvista.Plotter`.
    """
    from matplotlib import colormaps

    image = _needed(result.lifted, "lifted solution").image()
    scene = _Scene(result, "Image u" + ", in periodic colours" * periodic, options)
    space = image.function_space
    cells = space.dofmap.list[: space.mesh.topology.index_map(2).size_local]
    grid = scene.joined(space.tabulate_dof_coordinates(), cells, {"u": image.x.array})
    if grid.n_cells and periodic:
        # Blending colours, not values, keeps a cell across the cut from showing a whole period.
        grid["colour"] = colormaps["twilight"](grid["u"] / scene.unit.mass % 1)[:, :3]
        scene.plotter.add_mesh(grid, scalars="colour", rgb=True, lighting=False)
    elif grid.n_cells:
        scene.plotter.add_mesh(grid, cmap="cividis", lighting=False, scalar_bar_args=_BAR)
    return scene.from_above()


def view_surface(result: Result, *, grid: bool = True, **options: Any) -> "pyvista.Plotter":
    """The surface v = 1/2, which is the graph of u, in the lifted domain.

    Args:
        result: What to show.
        grid: Whether to draw the prisms where they meet the surface and the domain's walls.
        options: For `pyvista.Plotter`.
    """
    points, cells, fields = _needed(result.lifted, "lifted solution").wedges()
    scene = _Scene(result, "Lifted surface v = 1/2", options)
    prisms = scene.joined(points, cells, {"v": fields["v"], "s": points[:, 2]})
    if not prisms.n_cells:
        return scene.plotter
    mass = scene.unit.mass
    prisms.points[:, 2] = _HEIGHT * prisms["s"] / mass
    surface = prisms.contour([0.5], scalars="v")
    look = {"show_edges": grid, "edge_color": "#808080", "edge_opacity": 0.5, "ambient": 0.3}
    span = np.round(np.divide(surface.get_data_range("s"), mass), 3) * mass + 0.0
    colours = {"scalars": "s", "cmap": "cividis", "clim": span, "scalar_bar_args": _BAR}
    scene.plotter.add_mesh(surface, **colours, **look)

    # From the low side, and a little askew, no terrace hides the cliffs behind it.
    heights = surface.points[:, 2] - surface.points[:, 2].mean()
    downhill = -heights @ surface.points[:, :2]
    angle = np.arctan2(downhill[1], downhill[0]) - 0.9
    eye = np.array([np.cos(angle), np.sin(angle), 0.8])
    if grid:
        walls, facing = _walls(prisms, eye)
        walls.cell_data["facing"] = facing.view(np.uint8)
        # Columns beside a cut reach far beyond the image's values.
        walls = walls.clip_scalar(scalars="s", value=(span[0] - mass / 500, span[1] + mass / 500))
        far, near = (walls.extract_cells(walls["facing"] == side) for side in (0, 1))
        scene.plotter.add_mesh(far, style="wireframe", color="#909090", lighting=False)
        if (near := near.clip_scalar(scalars="v", value=0.5, invert=False)).n_cells:
            scene.plotter.add_mesh(near, color="white", **look)
    if result.problem.ground.polygons or not result.problem.ground.convex:
        scene.add_ground(*(_HEIGHT * span / mass))
    scene.plotter.view_vector(eye)
    scene.plotter.camera.zoom(0.9)
    return scene.plotter


def view_tightness(result: Result, **options: Any) -> "pyvista.Plotter":
    """The certificate's largest constraint ratio in each cell, under the network.

    An optimal network runs only where the ratio of an exact certificate is 1. Along streets it is
    each edge's excess that is shown, which the bound has to give up.
    """
    certificate = _needed(result.certificate, "certificate")
    values = certificate.tightness(result.problem)
    if result.problem.ground.plan is None:
        title, name = "Where the certificate is tight", "largest constraint ratio"
        # Most of a domain is nearly tight, so the colours are spent near the top.
        limits = (min(float(np.quantile(values, 0.05)), 0.99), 1.0)
    else:
        title, name = "Where the certificate loses", "excess"
        limits = (0.0, float(values.max(initial=0)) or 1.0)
    scene = _Scene(result, title, options)
    grid = scene.grid(certificate.points, certificate.cells)
    grid.cell_data[name] = values
    scene.add_field(grid, 0.005, EDGE, cmap="cividis", clim=limits)
    return scene.from_above()


def view_flux(result: Result, **options: Any) -> "pyvista.Plotter":
    """The relaxed flux of a commodity certificate, as the mass that crosses each cell.

    Where it leaves the network, the bound has another network in mind that costs about as much.
    """
    certificate = _commodities(result)
    flux, corners = _needed(certificate.flux, "flux"), certificate.points[certificate.cells]
    scene = _Scene(result, "The certificate's relaxed flux", options)
    grid, total = scene.grid(certificate.points, certificate.cells), scene.unit.mass
    least = max(np.abs(result.problem.masses).min() / 10, _FAINTEST * total)
    crossing = np.ptp(cross(flux[:, None], corners - corners[:, :1]), axis=1) / 2
    if corners.shape[1] == 2:
        crossing = np.hypot(*flux.T)
    grid.cell_data["mass across a cell"] = crossing.clip(least)
    colours = {"cmap": "GnBu", "clim": (least, total), "log_scale": True}
    scene.add_field(grid, 0.0015, EDGE, **colours)
    return scene.from_above(margin=True)


def view_potential(result: Result, terminal: int, **options: Any) -> "pyvista.Plotter":
    """One terminal's potential in a commodity certificate, which rises along its path.

    Args:
        result: What to show.
        terminal: Its place in `Problem.points`.
        options: For `pyvista.Plotter`.
    """
    certificate = _commodities(result)
    values = certificate.potential(terminal)
    scene = _Scene(result, f"The potential of terminal {terminal}", options)
    grid = scene.grid(certificate.points, certificate.cells)
    grid.point_data["cost per unit of mass"] = values
    scene.add_field(grid, 0.003, "white", cmap="cividis")
    return scene.from_above(margin=True)


def _commodities(result: Result) -> CommodityCertificate:
    if not isinstance(result.certificate, CommodityCertificate):
        raise InputError("this result has no commodity certificate to show")
    return result.certificate


def _walls(
    prisms: "pyvista.UnstructuredGrid", eye: Floats
) -> tuple["pyvista.UnstructuredGrid", Bools]:
    """The upright faces on the domain's boundary, and which of them face the viewer."""
    from scipy.spatial import ConvexHull

    # Faces with a hanging node, or between two ranks, have no twin and count as surface too.
    faces = prisms.extract_surface(algorithm="dataset_surface")
    centres = faces.cell_centers().points[:, :2]
    depths, facing = np.full(len(centres), np.inf), np.zeros(len(centres), bool)
    for *normal, offset in ConvexHull(faces.points[:, :2]).equations:
        depth = -(centres @ normal + offset)
        facing[depth < depths] = np.dot(normal, eye[:2]) > 0
        depths = np.minimum(depths, depth)
    outer = depths < 1e-7
    return faces.extract_cells(outer), facing[outer]


def _needed[T](part: T | None, what: str) -> T:
    if part is None:
        raise InputError(f"this result has no {what} to show")
    return part


class _Scene:
    """A plotter with a title, and the map from the user's coordinates into it."""

    def __init__(self, result: Result, title: str, options: dict[str, Any]) -> None:
        _needed(result.network if len(result.network.edges) else None, "network")
        on_root(result.comm, require_renderer)
        with warnings.catch_warnings():
            # It loads tqdm, which asks for ipywidgets in a notebook although no bar is shown.
            warnings.filterwarnings("ignore", "IProgress not found")
            import pyvista

        self.result = result
        self.unit = UnitProblem(result.problem)
        self.plotter = pyvista.Plotter(**{"window_size": (900, 900), **options})
        self.plotter.add_text(title, position="upper_edge", font_size=12, color="black")
        self.plotter.set_background("white")

    def place(self, points: Floats) -> Floats:
        """Scene coordinates, on the floor."""
        return np.column_stack([self.unit.to_unit(points[:, :2]), np.zeros(len(points))])

    def grid(self, points: Floats, cells: Ints) -> "pyvista.UnstructuredGrid":
        """Intervals, triangles or prisms."""
        import pyvista

        _needed(cells if len(cells) or cells.shape[1] > 2 else None, "choice of streets")
        kind = pyvista.CellType[{2: "LINE", 3: "TRIANGLE", 6: "WEDGE"}[cells.shape[1]]]
        return pyvista.UnstructuredGrid({kind: cells.astype(np.int64)}, self.place(points))

    def add_field(
        self, grid: "pyvista.UnstructuredGrid", radius: float, over: str, **look: Any
    ) -> None:
        """A certificate's field, under the network in the colour `over`.

        Along streets the cells are chords from junction to junction, which the network would hide.
        """
        self.plotter.add_mesh(grid, **look, line_width=4, lighting=False, scalar_bar_args=_BAR)
        if self.result.problem.ground.plan is None:
            self.add_network(radius, color=over)

    def joined(
        self, points: Floats, cells: Ints, fields: dict[str, Floats]
    ) -> "pyvista.UnstructuredGrid":
        """The ranks' shares as one grid on rank 0, and an empty grid elsewhere."""
        import pyvista

        comm, share = self.result.comm, (points, cells, fields)
        shares = [share] if comm is None else comm.gather(share)
        if not shares:
            return pyvista.UnstructuredGrid()
        starts = np.cumsum([0, *(len(points) for points, _, _ in shares)])
        grid = self.grid(
            np.vstack([points for points, _, _ in shares]),
            np.vstack([share[1] + start for share, start in zip(shares, starts, strict=False)]),
        )
        for name in fields:
            grid.point_data[name] = np.concatenate([share[2][name] for share in shares])
        return grid

    def add_network(self, radius: float, **look: Any) -> None:
        """Tubes of the given largest radius."""
        import pyvista

        graph = self.result.network
        lines = pyvista.line_segments_from_points(self.place(graph.points[graph.edges.ravel()]))
        lines.cell_data["mass"] = graph.masses
        lines.point_data["radius"] = (
            (radius * relative_widths(self.result)).clip(min(radius, _THINNEST)).repeat(2)
        )
        self.plotter.add_mesh(lines.tube(scalars="radius", absolute=True), ambient=0.3, **look)

    def add_pixels(self, pixels: Pixels) -> None:
        """A raster below everything else, with its colour bar at the side."""
        import pyvista

        low, high = self.place(pixels.box)
        counts = np.array([*pixels.weights.shape[::-1], 0])
        spacing = (high - low + (0, 0, 1)) / counts.clip(1)
        image = pyvista.ImageData(
            dimensions=counts + 1, spacing=spacing, origin=low - (0, 0, 2 * _FILM)
        )
        image.cell_data["weight"] = pixels.weights.ravel()
        colours: dict[str, Any] = {"cmap": shades(), "clim": pixels.limits, "nan_color": OBSTACLE}
        bar = _BAR | {"position_x": 0.9, "position_y": 0.3, "width": 0.06, "height": 0.4}
        bar |= {"vertical": True, "fmt": "{:.3g}"}
        self.plotter.add_mesh(image, **colours, log_scale=True, lighting=False, scalar_bar_args=bar)

    def add_ground(self, floor: float = 0.0, ceiling: float = 0.0) -> list[list[Any]]:
        """The ground's colours below a floor and its borders above a ceiling. Returns its key."""
        import pyvista

        ground, shown = self.result.problem.ground, self.result.network.points
        picture = backdrop(ground)
        shown = self.place(np.vstack([shown, corners_in_view(ground, shown)]))
        box = np.column_stack([shown.min(axis=0) - _AROUND, shown.max(axis=0) + _AROUND]).ravel()
        corners = picture.triangles.reshape(-1, 2)
        if len(corners):
            areas = self.grid(corners, np.arange(len(corners)).reshape(-1, 3))
            areas.cell_data["colour"] = picture.colours
            fences = pyvista.line_segments_from_points(self.place(picture.borders.reshape(-1, 2)))
            for shape, height, look in (
                (areas, floor - _FILM, {"scalars": "colour", "rgb": True}),
                (fences, ceiling + _FILM, {"color": "black", "line_width": 1}),
            ):
                if shape.n_cells and (shape := shape.clip_box(box, invert=False)).n_cells:
                    self.plotter.add_mesh(shape.translate((0, 0, height)), lighting=False, **look)
        key: list[list[Any]] = [[label, paint, "rectangle"] for label, paint in picture.key.items()]
        if len(streets := ground.street_lines.reshape(-1, 2)):
            lines = pyvista.line_segments_from_points(self.place(streets))
            if (lines := lines.clip_box(box, invert=False)).n_cells:
                self.plotter.add_mesh(
                    lines.translate((0, 0, -_FILM / 2)), color=STREET, line_width=2, lighting=False
                )
            key.append(["street", STREET, "rectangle"])
        return key

    def from_above(self, margin: bool = False) -> "pyvista.Plotter":
        """Add the terminals, the ground and their key, and look straight down."""
        import pyvista

        problem = point_problem(self.result)
        size = 0.022 * min(1.0, 20 / len(problem.points)) ** 0.3
        size *= 1.0 if problem.ground.plan is None else min(1.0, 20 / len(problem.points)) ** 0.3
        served, key = self.result.served, []
        for label, rows, colour, sides, face in (
            ("source", problem.sources, SOURCE, 3, "triangle"),
            ("sink", problem.sinks[served], SINK, 24, "circle"),
            ("not served", problem.sinks[~served], UNSERVED, 4, "rectangle"),
        ):
            if not len(rows):
                continue
            for height, scale, paint in ((0.02, 1.3, "white"), (0.03, 1.0, colour)):
                radius = scale * (max(1.3 * size, 0.012) if sides == 3 else size)
                shape = pyvista.Polygon(center=(0, 0, height), radius=radius, n_sides=sides)
                marks = pyvista.PolyData(self.place(rows)).glyph(
                    orient=False, scale=False, geom=shape
                )
                self.plotter.add_mesh(marks, color=paint, lighting=False)
            key.append([label, colour, face])
        key += self.add_ground()
        self.plotter.add_legend(
            key, size=(0.16, 0.035 * len(key)), loc="lower left", bcolor="white"
        )
        self.plotter.enable_parallel_projection()
        self.plotter.view_xy()
        self.plotter.camera.zoom(_MARGIN_ZOOM if margin and problem.ground.plan is None else 0.92)
        return self.plotter
