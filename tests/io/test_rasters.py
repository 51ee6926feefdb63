"""GeoTIFFs as programs write them, held against rasterio's own sampling, and bad ones."""

import json
import sys

import numpy as np
import pyproj
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine

import liftedfem as lf

UTM = "EPSG:32632"
ROOT = lf.Branched(0.5)
NORTH_UP = Affine(30, 0, 500_000.125, 0, -20, 5_400_000.3)
VALUES = np.random.default_rng(0).integers(1, 200, (32, 48))
HOLES = np.zeros(VALUES.shape, bool)
HOLES[10:14, 20:29] = True
ENDS = np.array([[2.5, 3.5], [44.5, 27.5]])
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def write(path, values=VALUES, transform=NORTH_UP, crs=UTM, finish=None, **profile):
    bands = np.reshape(values, (-1, *np.shape(values)[-2:]))
    count, height, width = bands.shape
    profile = {"dtype": "float32", "transform": transform, "crs": crs} | profile
    with rasterio.open(path, "w", "GTiff", width, height, count, **profile) as file:
        file.write(bands.astype(profile["dtype"]))
        if finish:
            finish(file)
    return path


def places(pixels, transform=NORTH_UP):
    return np.column_stack([pixels, np.ones(len(pixels))]) @ np.reshape(transform[:6], (2, 3)).T


def problem(weight, transform=NORTH_UP, ends=ENDS, **more):
    source, sink = places(ends, transform)
    return lf.Problem([[*source, 1]], [[*sink, 1]], ROOT, weight=weight, **more)


def centres(transform=NORTH_UP):
    return places(np.indices(VALUES.shape)[::-1].reshape(2, -1).T + 0.5, transform)


def weights(found, points):
    return found.ground.weight_at(points).reshape(VALUES.shape)


def table(path, points, header="x,y,mass"):
    (x0, y0), (x1, y1) = np.asarray(points).tolist()
    path.write_text(f"{header}\n{x0},{y0},1\n{x1},{y1},-1\n")
    return path


def scaled(file):
    file.scales, file.offsets = [0.25], [-3]


WITH_HOLES = {
    "tiled": {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "lzw", "nodata": 0},
    "big": {"BIGTIFF": "yes", "ENDIANNESS": "big", "compress": "zstd", "nodata": -9999},
    "bytes": {"dtype": "uint8", "nodata": 255, "compress": "deflate", "predictor": 2},
    "least float": {"nodata": float(np.finfo(np.float32).min)},
    "rounded no data": {"nodata": -1e30},
    "NaN": {"values": np.where(HOLES, np.nan, VALUES)},
    "infinite": {"values": np.where(HOLES, np.inf, VALUES), "dtype": "float64"},
    "mask": {"finish": lambda file: file.write_mask(~HOLES)},
    "mask and no data": {"nodata": 999, "finish": lambda file: file.write_mask(VALUES > 0)},
    "alpha": {"values": [VALUES, 255 * ~HOLES], "dtype": "uint8", "alpha": "yes"},
    "scaled": {"values": 4 * (VALUES + 3), "dtype": "int16", "nodata": 7, "finish": scaled},
    "points": {"nodata": 0, "finish": lambda file: file.update_tags(AREA_OR_POINT="Point")},
    "south up": {"nodata": 0, "transform": Affine(30, 0, 5e5, 0, 20, 5.4e6)},
    "west right": {"nodata": 0, "transform": Affine(-30, 0, 5e5, 0, -20, 5.4e6)},
    "hardly rotated": {"nodata": 0, "transform": Affine(30, 1e-13, 5e5, 1e-13, -20, 5.4e6)},
    "feet": {"nodata": 0, "crs": "EPSG:2263", "transform": Affine(98.4, 0, 1e6, 0, -98.4, 2e5)},
}


@pytest.mark.parametrize("name", WITH_HOLES)
def test_each_pixel_has_its_weight_and_its_place(name, tmp_path):
    options = {"values": VALUES, "transform": NORTH_UP} | WITH_HOLES[name]
    if "nodata" in options:
        options["values"] = np.where(HOLES, options["nodata"], options["values"])
    transform = options["transform"]
    found = problem(write(tmp_path / "cost.tif", **options), transform)
    for shift in (-0.49, 0.49):
        points = centres(transform) + shift * np.array([transform.a, transform.e])
        assert np.array_equal(weights(found, points), np.where(HOLES, np.inf, VALUES))
    assert found.crs == options.get("crs", UTM)
    assert not any("Resampled" in note for note in found.notes)


@pytest.mark.parametrize(
    ("crs", "transform", "cause"),
    [
        (UTM, Affine(26, -10, 5e5, -15, -17.3, 5.4e6), "it is rotated"),
        (UTM, Affine(0, 20, 5e5, 30, 0, 5.4e6), "it is rotated"),
        ("EPSG:4326", Affine(3e-4, 0, 9, 0, -3e-4, 60), "UTM zone 32N"),
        ("EPSG:4326", Affine(3e-4, 0, 179.995, 0, -3e-4, -17), "UTM zone"),
        ("EPSG:3857", Affine(40, 0, 1e6, 0, -40, 7e6), "UTM zone 32N"),
    ],
)
def test_other_rasters_are_resampled_with_a_note(crs, transform, cause, tmp_path):
    file = write(tmp_path / "cost.tif", np.where(HOLES, np.nan, VALUES), transform, crs)
    found = problem(file, transform)
    change = pyproj.Transformer.from_crs(crs, found.crs, always_xy=True)
    points = np.column_stack(change.transform(*centres(transform).T))
    assert np.array_equal(weights(found, points), np.where(HOLES, np.inf, VALUES))
    beyond = np.column_stack(change.transform(*places([[-0.5, 9], [9, 32.5]], transform).T))
    assert np.isinf(found.ground.weight_at(beyond)).all()
    assert any("Resampled cost.tif" in note and cause in note for note in found.notes)


def test_resampling_keeps_a_thin_wall_closed_and_a_terminal_on_its_side(tmp_path):
    transform = Affine(21, -21, 5e5, -21, -21, 5.4e6)
    file = write(tmp_path / "cost.tif", np.where(np.arange(48) == 20, np.nan, VALUES), transform)
    with pytest.raises(lf.InputError, match=r"no source can reach.*Pixels without data"):
        problem(file, transform)
    for row in np.linspace(5, 9, 6):
        problem(file, transform, [[2, 2], [19.99, row]])
        with pytest.raises(lf.InputError, match="on a pixel without data"):
            problem(file, transform, [[2, 2], [20.01, row]])


def test_terminals_and_layers_come_into_the_rasters_system(tmp_path):
    file = write(tmp_path / "cost.tif")
    degrees = pyproj.Transformer.from_crs(UTM, "EPSG:4326", always_xy=True).transform
    ring = np.column_stack(degrees(*places([[9, 9], [12, 9], [12, 12], [9, 9]]).T))
    lake = tmp_path / "lake.geojson"
    lake.write_text(json.dumps({"type": "Polygon", "coordinates": [ring.tolist()]}))
    for crs in ("EPSG:4326", "EPSG:31467"):
        change = pyproj.Transformer.from_crs(UTM, crs, always_xy=True)
        sites = table(tmp_path / "sites.csv", np.column_stack(change.transform(*places(ENDS).T)))
        found = lf.read_problem(sites, ROOT, weights=file, obstacles=lake, crs=crs)
        assert found.crs == UTM
        assert found.points == pytest.approx(places(ENDS), abs=0.01)
        assert found.ground.weight_at(places([[11.5, 10.5], [9.5, 11.5]])).tolist() == [
            np.inf,
            VALUES[11, 9],
        ]


def test_obstacles_far_from_the_terminals_count_if_they_lie_on_the_raster(tmp_path):
    turns = np.linspace(0, 2 * np.pi, 6000)
    circle = np.column_stack([np.cos(turns), np.sin(turns)])
    rings = [[places(centre + circle).tolist()] for centre in ([40, 25], [60, 25])]
    crs = {"type": "name", "properties": {"name": UTM}}
    lakes = tmp_path / "lakes.geojson"
    lakes.write_text(json.dumps({"type": "MultiPolygon", "coordinates": rings, "crs": crs}))
    sites = table(tmp_path / "sites.csv", places([[1, 1], [3, 2]]))
    found = lf.read_problem(sites, ROOT, weights=write(tmp_path / "cost.tif"), obstacles=lakes)
    assert np.isinf(found.ground.weight_at(places([[40, 25]])))


def test_a_band_is_chosen_by_number_or_description(tmp_path):
    def describe(file):
        file.descriptions = "slope", "cost"

    file = write(tmp_path / "cost.tif", [VALUES + 1, VALUES], finish=describe)
    for band in ("2", "Cost"):
        assert np.array_equal(weights(problem(f"{file}:{band}"), centres()), VALUES)
    with pytest.raises(lf.InputError, match=r"2 bands \(1 slope, 2 cost\), and none is chosen"):
        problem(file)
    with pytest.raises(lf.InputError, match="'3' is not one of them"):
        problem(f"{file}:3")


def test_a_problem_file_names_a_raster_or_holds_one(tmp_path):
    write(tmp_path / "cost.tif")
    source, sink = places(ENDS).tolist()
    inline = {"values": np.where(HOLES, None, VALUES).tolist(), "pixel_size": [30, -20]}
    inline["origin"] = [NORTH_UP.c, NORTH_UP.f]
    for weight, expected in (("cost.tif", VALUES), (inline, np.where(HOLES, np.inf, VALUES))):
        document = {"sources": [[*source, 1]], "sinks": [[*sink, 1]], "weight": weight}
        (tmp_path / "problem.json").write_text(json.dumps(document))
        found = lf.read_problem(tmp_path / "problem.json", ROOT)
        assert np.array_equal(weights(found, centres()), expected)


def test_a_steiner_problem_takes_a_raster(tmp_path):
    found = lf.Problem.steiner(places(ENDS), weight=write(tmp_path / "cost.tif"))
    assert np.array_equal(weights(found, centres()), VALUES)


CONTROLS = [GroundControlPoint(i, j, 30 * j, -20 * i) for i, j in ((0, 0), (9, 0), (0, 9))]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (
            {"values": VALUES * ~HOLES},
            r"pixel at \(500615.125, 5399790.3\) must be positive.* 36\.",
        ),
        ({"values": np.where(HOLES, -9999, VALUES)}, "not -9999.*mark them as having no data"),
        ({"values": np.where(HOLES, 3e38, VALUES)}, "must lie between"),
        ({"values": 0 * VALUES, "nodata": 0}, "no pixel with data"),
        ({"dtype": "complex64"}, "complex numbers"),
        ({"transform": None, "crs": None}, "does not say where its pixels lie"),
        ({"transform": None, "gcps": CONTROLS}, "control points"),
        (
            {"finish": lambda f: f.update_tags(ns="OVERVIEWS", OVERVIEW_FILE="a.vrt")},
            "another file",
        ),
        ({"nodata": VALUES[3, 2]}, r"at \(500075.125, 5399930.3\) lies on a pixel without data"),
        ({"values": VALUES[:, :40]}, "lies off the raster, by 135"),
    ],
)
def test_a_bad_raster_is_refused_with_its_cause(options, cause, tmp_path):
    with pytest.raises(lf.InputError, match=cause):
        problem(write(tmp_path / "cost.tif", **options))


def test_the_files_beside_a_geotiff_count(tmp_path):
    file = write(tmp_path / "cost #1; a!b?.tif", transform=None, crs=None)
    file.with_suffix(".tfw").write_text("30\n0\n0\n-20\n500015.125\n5399990.3\n")
    file.with_suffix(".prj").write_text(pyproj.CRS(UTM).to_wkt("WKT1_ESRI"))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(file, "r+") as opened:
        opened.write_mask(~HOLES)
    found = problem(file)
    assert found.crs == UTM
    assert np.array_equal(
        weights(found, centres() + np.r_[14, -9]), np.where(HOLES, np.inf, VALUES)
    )
    file.with_suffix(".tif.msk").write_text("<VRTDataset/>")
    with pytest.raises(lf.InputError, match=r"msk beside it is no GeoTIFF"):
        problem(file)


def test_a_negative_pixel_height_in_the_tags_is_refused(tmp_path):
    file = write(tmp_path / "cost.tif")
    scale, negative = (np.array([30, dy, 0], "<f8").tobytes() for dy in (20, -20))
    file.write_bytes(file.read_bytes().replace(scale, negative))
    with pytest.raises(lf.InputError, match="programs disagree"):
        problem(file)


def test_a_missing_or_unusable_reference_system_is_named(tmp_path):
    sites = table(tmp_path / "sites.csv", [[9.001, 48.75], [9.01, 48.75]], "lon,lat,mass")
    with pytest.raises(lf.InputError, match=r"reference system of cost\.tif is unknown"):
        lf.read_problem(sites, ROOT, weights=write(tmp_path / "cost.tif", crs=None))
    with pytest.raises(lf.InputError, match=r"cost\.tif: it names no reference system"):
        lf.read_problem(sites, ROOT, weights=tmp_path / "cost.tif", crs="EPSG:4326")
    world = write(tmp_path / "world.tif", VALUES, Affine(7.5, 0, -180, 0, -5, 80), "EPSG:4326")
    with pytest.raises(lf.InputError, match="spans too much of the Earth"):
        lf.read_problem(sites, ROOT, weights=world)


def test_a_raster_that_borrows_a_system_is_not_said_to_be_plane(tmp_path):
    transform = Affine(3e-4, 0, 9, 0, -3e-4, 60)
    sites = table(tmp_path / "sites.csv", places(ENDS, transform), "lon,lat,mass")
    file = write(tmp_path / "cost.tif", transform=transform, crs=None)
    notes = " ".join(lf.read_problem(sites, ROOT, weights=file).notes)
    assert "Took cost.tif to be in WGS 84" in notes
    assert "plane" not in notes


def test_notes_call_an_unnamed_system_by_its_projection(tmp_path):
    file = write(tmp_path / "cost.tif", crs="+proj=tmerc +lon_0=10.3 +ellps=GRS80 +units=ft")
    notes = " ".join(problem(file).notes)
    assert "Transverse Mercator (unnamed)" in notes
    assert "PROJCS" not in notes


def test_a_value_that_may_stand_for_no_data_gets_a_note(tmp_path):
    values = np.where(HOLES, 255, VALUES)
    for nodata, count in ((None, 1), (255, 0)):
        notes = problem(write(tmp_path / "cost.tif", values, dtype="uint8", nodata=nodata)).notes
        assert sum("the value 255" in note and "pixels: 36." in note for note in notes) == count


def test_terminals_with_swapped_axes_are_told_where_the_raster_lies(tmp_path):
    file = write(tmp_path / "cost.tif", VALUES, Affine(1e-3, 0, 9, 0, -1e-3, 60), "EPSG:4326")
    sites = table(tmp_path / "sites.csv", [[59.99, 9.01], [59.98, 9.02]], "lon,lat,mass")
    with pytest.raises(lf.InputError, match=r"from \(9, 59.968\) to \(9.048, 60\) in WGS 84"):
        lf.read_problem(sites, ROOT, weights=file)


def test_a_terminal_that_a_clearance_moves_off_the_data_is_told_so(tmp_path):
    file = write(tmp_path / "cost.tif", np.where(HOLES, np.nan, VALUES))
    house = places([[16, 10], [19.9, 10], [19.9, 14], [16, 14]])
    with pytest.raises(lf.InputError, match=r"without data\. It is reached at the nearest wall"):
        problem(file, ends=[[2, 2], [19.9, 12]], obstacles=[house], clearance=10)


def test_too_many_pixels_are_refused_before_any_is_read(tmp_path, monkeypatch):
    options = {"dtype": "uint8", "transform": NORTH_UP, "tiled": True, "sparse_ok": True}
    rasterio.open(tmp_path / "cost.tif", "w", "GTiff", 5001, 5000, 1, **options).close()
    monkeypatch.setattr(rasterio.io.DatasetReader, "read", None)
    with pytest.raises(lf.InputError, match="5,001 × 5,000 pixels, and the limit is 25,000,000"):
        problem(tmp_path / "cost.tif")


def test_the_wrong_kind_of_file_is_named(tmp_path, monkeypatch):
    file, sites = write(tmp_path / "cost.tif"), table(tmp_path / "sites.csv", places(ENDS))
    for arguments in ({"path": file}, {"path": sites, "regions": file}):
        with pytest.raises(lf.InputError, match=r"cost\.tif: this is a raster.*--weights"):
            lf.read_problem(cost=ROOT, **arguments)
    with pytest.raises(lf.InputError, match=r"sites\.csv: this is no GeoTIFF"):
        problem(sites)
    (tmp_path / "cut.tif").write_bytes(file.read_bytes()[:3000])
    with pytest.raises(lf.InputError, match=r"cut\.tif: the file is damaged"):
        problem(tmp_path / "cut.tif")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(lf.InputError, match="a GeoTIFF needs rasterio, which is in the extra"):
        problem(file)
