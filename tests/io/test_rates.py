"""Units in the headings of price lists and existing pipes are converted or refused."""

import pandas as pd
import pytest
from shapely import LineString

import liftedfem as lf


def problem(folder, prices, sites="x [m],y [m],heat [kW]", **options):
    (folder / "pipes.csv").write_text(f"{prices}\n2,3000\n")
    (folder / "sites.csv").write_text(f"{sites},revenue [EUR]\n0,0,5,\n90,0,-5,7\n")
    mass = sites.split(",")[2]
    return lf.read_problem(folder / "sites.csv", folder / "pipes.csv", mass=mass, **options)


@pytest.mark.parametrize(
    ("prices", "sites", "capacity", "price"),
    [
        ("capacity [MW],price [EUR/km]", "x [m],y [m],heat [kW]", 2000, 3),
        ("capacity,price\nMW,€ per 100 m", "x [m],y [m],heat_kW", 2000, 30),
        ("capacity (kW),price (EUR/m)", "x [ft],y [ft],heat [kW]", 2, 914.4),
        ("capacity_MW,price_eur_per_km", "x [m],y [m],heat [kW]", 2000, 3),
        ("capacity,price per m", "x [km],y [km],heat", 2, 3e6),
        ("capacity [l/s],price [EUR]", "x,y,flow [m³/h]", 7.2, 3000),
        ("capacity [MW],price [EUR/m]", "x,y,heat", 2, 3000),
    ],
)
def test_a_price_list_takes_the_units_of_the_site(tmp_path, prices, sites, capacity, price):
    found = problem(tmp_path, prices, sites)
    assert [*found.cost.capacities, *found.cost.prices] == pytest.approx([capacity, price])
    assert any("prices" in note or "capacities" in note for note in found.notes)
    assert found.with_cost(found.cost).cost == found.cost
    assert found.with_cost(lf.read_catalogue(tmp_path / "pipes.csv")).cost == found.cost


@pytest.mark.parametrize(
    ("prices", "sites", "message"),
    [
        ("capacity [kW],price", "x,y,heat [MWh/a]", "in kW, but the masses in MWh/a"),
        ("capacity,price [EUR/km]", "x,y,heat", "coordinates' unit is unknown"),
        ("capacity,price [k€/m]", "x,y,heat", "but the revenues in EUR"),
    ],
)
def test_units_that_cannot_be_converted_are_refused(tmp_path, prices, sites, message):
    with pytest.raises(lf.InputError, match=message):
        problem(tmp_path, prices, sites, revenue="revenue")


def test_frames_and_existing_pipes_are_converted_too():
    pipes = lf.read_catalogue(pd.DataFrame({"capacity": [2], "unit": "MW", "price [$/km]": 3000}))
    street = [LineString([(5e5, 0), (5e5, 90)])]
    found = lf.Problem(
        [(5e5, 0)],
        pd.DataFrame({"x": [5e5], "y": [90], "mass [kW]": [5]}),
        pipes,
        streets={"lines": street, "existing": {"geometry": street, "capacity [MW]": [0.5]}},
        crs="EPSG:32632",
    )
    assert found.cost == lf.Catalogue([2000], [3], ["2"])
    assert found.ground.existing.tolist() == [500]


def test_a_column_may_give_the_unit_of_the_prices():
    rows = {"DN": [25, 50], "capacity": [1, 2], "price": [3000, 4000]}
    pipes = lf.read_catalogue(pd.DataFrame(rows | {"unit": "km"}))
    found = lf.Problem([(5e5, 0, 1)], [(5e5, 90, 1)], pipes, crs="EPSG:32632")
    assert found.cost == lf.Catalogue([1, 2], [3, 4], ["25", "50"])
    with pytest.raises(lf.InputError, match="differ in their unit"):
        lf.read_catalogue(pd.DataFrame(rows | {"unit": ["EUR/m", "EUR/km"]}))
