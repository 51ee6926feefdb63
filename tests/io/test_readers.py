import json

import numpy as np
import pytest

import liftedfem as lf
from liftedfem.io.documents import cost_from_spec

ROOT = lf.Branched(0.5)
CLEAN = "name,x,y,mass\nMühle,0.5,1200,1\nb,0,0,-0.25\n007,1,0,-0.75\n"
DOCUMENT = {
    "cost": {"kind": "branched", "alpha": 0.5},
    "sources": [[0.5, 1200, 1]],
    "sinks": [[0, 0, 0.25], [1, 0, 0.75]],
    "names": ["Mühle", "b", "007"],
}
TOML = "".join(f"{key} = {DOCUMENT[key]}\n" for key in ("sources", "sinks", "names"))
TOML_COST = '[cost]\nkind = "branched"\nalpha = 0.5\n'


@pytest.fixture
def read(tmp_path):
    def read(content, name="problem.csv", cost=ROOT):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return lf.read_problem(path, cost)

    return read


def assert_clean(problem):
    assert problem.cost == ROOT
    assert [problem.sources.tolist(), problem.sinks.tolist(), problem.names] == [
        DOCUMENT[key] for key in ("sources", "sinks", "names")
    ]


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted commas": 'name,x,y,mass\nMühle,"0,5",1200,1\nb,0,0,"-0,25"\n"007" ,1,0,"-0,75"',
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200,0"),
    "typography": CLEAN.replace("-", "−").replace("1200", "1\u202f200"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "letter case and units": CLEAN.replace("name,x,y,mass", "Name,X [m],Y [m],MASS (t, dry)"),
    "title": 'Sites by x and y, 5" pipes\nsep=,\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "comments": "# " + CLEAN + "# checked, 2020\n",
    "header again": CLEAN.replace("b,", "name,x,y,mass\nb,"),
    "extra columns": ',mass,y,x,name,remark\n0,1,1200,0.5,Mühle,"two\nlines"\n'
    "1,-0.25,0,0,b,\n2,-0.75,0,1,007",
    "types": "name;x;y;mass;type\nb;0;0;.25;Sink\nMühle;.5;1.2e3;1;SOURCE\n007;1;0;.75;sink",
    "units row": CLEAN.replace("mass\n", "mass\n,[km],[km],t/h\n"),
    "accounting": CLEAN.replace("-0.25", "(0.25)").replace("-0.75", "0.75-"),
    "wide digits": CLEAN.replace("0.5", "０．５"),
    "mixed encodings": "Größen\n".encode("cp1252") + CLEAN.encode(),
    "other types": CLEAN.replace("\n", ",type\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    assert_clean(read(FORMS[form]))


def test_guesses_are_noted(read):
    assert "Windows-1252" in read(FORMS["Windows-1252"]).notes[0]
    assert "line 2: y is '1.200,0', read as 1200" in read(FORMS["thousands"]).notes[0]


def test_names_with_spaces_or_a_hash(read):
    table = 'name  x  y  mass\nOld Mill  0  0  2\n"New Mill" 1 0 -1\n#3 2 0 -1\n'
    assert read(table).names == ["Old Mill", "New Mill", "#3"]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("x,y,mass\n0,5,1,1\n0,0,-1", "line 2 has 4 cells.*decimal"),
        ("x,y,mass,note\n0,5,1,1\n0,0,-1", "line 2 has more cells.*decimal"),
        ("x;y;mass\n0;0;1\n1,250;0;-1", "line 3: x is '1,250', which is ambiguous"),
        ("x;y;mass\n0;0;1\n1.250;0;-1", "line 3: x is '1.250', which is ambiguous"),
        ("x;y;mass\n0.5;0;1\n1,5;0;-1", "mixed.*line 2.*line 3"),
        ("x y mass name\n0 0 1 Old Mill\n1 0 -1 b", "line 2 has 5 cells"),
        ("x,y,mass\n0,0,1\n\n1,,-1", "line 4: y is ''"),
        ("x,y,mass\nm,deg,t\n0,0,1\n1,0,-1", "is in m but .* in degrees"),
        ("x,y,mass\n0,0,1\n1,0,(-1)", "line 3: mass is"),
        ("x,y,mass\n0,0,1\n1,nan,-1", "line 3: y is 'nan'"),
        ("x,y,mass\n0,0,1\n1,1e999,-1", "line 3.*beyond the limit"),
        ("x,y,mass\n0,0,1\n1,0,-1\n#DIV/0!,0,0", "line 4: x is '#DIV/0!'"),
        ('x,y,mass,name\n0,0,1,"a\n1,0,-1,b', "line 2: check its double quotes"),
        ("x,y,mass,type\n0,0,1,sorce\n1,0,1,sink", "line 2.*did you mean 'source'"),
        ("x,y,mass,type\n0,0,1,sink\n1,0,-1,source", "line 3: type is 'source'"),
        ("x,y,mass\n0,0,1\n1,0,1", "no sink"),
        ("x,y,mas\n0,0,1\n1,0,-1", "no column is called 'mass'"),
        ("x,y,mass,X\n0,0,1,0", "'x' appears twice"),
        ("0,0,1\n1,0,-1", "no header"),
        ("x,y,mass\n", "no rows"),
        (" \n", "empty"),
        (b"PK\x03\x04", "save it as CSV"),
        (b"x,y,mass\n\x81", "line 2 is not text"),
        pytest.param("x,y,mass" + "\n0,0,0" * 200_000, "limit of 200,000", id="long"),
        pytest.param(b" " * 16_000_001, "limit of 16 MB", id="large"),
    ],
)
def test_bad_tables(read, table, cause):
    with pytest.raises(lf.InputError, match=f"problem.csv: .*{cause}"):
        read(table)


def test_a_table_needs_a_cost(read):
    with pytest.raises(lf.InputError, match="--cost"):
        read(CLEAN, cost=None)


def test_a_missing_file(tmp_path):
    with pytest.raises(lf.InputError, match="No such file"):
        lf.read_problem(tmp_path / "nothing.json")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_documents(read, encoding):
    assert_clean(read(json.dumps(DOCUMENT).encode(encoding), "problem.JSON", None))
    assert_clean(read((TOML + TOML_COST).encode(encoding), "problem.toml", None))


def test_the_given_cost_overrides_the_files(read):
    assert read(json.dumps(DOCUMENT), "problem.json", lf.Steiner()).cost == lf.Steiner()


def test_bare_points(read):
    points = [[0, 0], [1, 0], [0, 1]]
    for problem in (
        read(json.dumps({"points": points}), "problem.json", None),
        read(f"points = {points}", "problem.toml", lf.Steiner()),
        read("x y\n0 0\n1 0\n#5 5\n0 1", cost=lf.Steiner()),
    ):
        assert (problem.points.tolist(), problem.cost) == (points, lf.Steiner())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sorces": []}, "unknown key 'sorces': did you mean 'sources'"),
        ({"cost": {"kind": "branched", "alfa": 1}}, "did you mean 'alpha'"),
        ({"cost": {"kind": "branch", "alpha": 1}}, "did you mean 'branched'"),
        ({"cost": {"kind": "steiner", "alpha": 1}}, "unknown key 'alpha'"),
        ({"cost": {"kind": "urban", "a": 2}}, "'b' is missing"),
        ({"cost": "__import__('os')"}, "must be an object"),
        ({"cost": None}, "'cost' is missing"),
        ({"sinks": None}, "'sinks' is missing"),
        ({"sources": [[0, 0, True]]}, "sources, row 1"),
        ({"sources": [[0, 0, 10**400]]}, "sources, row 1"),
        ({"sources": [[0, 0, np.nan]]}, "not finite"),
        ({"names": ["a"]}, "1 names for 3"),
        ({"points": [[0, 0]]}, "in place of"),
        ({"format": 99}, "format 99"),
    ],
)
def test_bad_documents(read, change, cause):
    with pytest.raises(lf.InputError, match=cause):
        read(json.dumps(DOCUMENT | change), "problem.json", None)


@pytest.mark.parametrize(
    ("text", "suffix", "cause"),
    [
        ('{"sinks": [],\n"sinks": []}', "json", "appears twice"),
        ('{"sinks": [],\n oops}', "json", "line 2"),
        ("[1]", "json", "must be an object"),
        ('{"sinks":' + "[" * 40 + "]" * 40 + "}", "json", "nesting"),
        pytest.param("[" * 100_000, "json", "nesting", id="deep JSON"),
        pytest.param("a = " + "[" * 100_000, "toml", "nesting", id="deep TOML"),
        (TOML_COST + TOML, "toml", "'sources': move it out of, or above, the cost"),
    ],
)
def test_bad_syntax(read, text, suffix, cause):
    with pytest.raises(lf.InputError, match=cause):
        read(text, f"problem.{suffix}", None)


def test_cost_specs():
    specs = ["branched:0.5", "Urban: 5, 0.1", "steiner"]
    assert list(map(cost_from_spec, specs)) == [ROOT, lf.UrbanPlanning(5, 0.1), lf.Steiner()]
    for spec in ["branched", "branched:0,5", "urban:5", "steiner:1", "stiener", "branched:2"]:
        with pytest.raises(lf.InputError):
            cost_from_spec(spec)


@pytest.mark.parametrize(
    ("suffix", "text"), [("csv", CLEAN), ("json", json.dumps(DOCUMENT)), ("toml", TOML + TOML_COST)]
)
def test_mangled_files_are_read_or_refused(read, suffix, text):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(300):
        letters = list(text)
        for at in rng.integers(len(letters), size=2):
            letters[at] = rng.choice([*'",;\n #[]{}-.e09', "", "null"])
        try:
            problem = read("".join(letters), f"problem.{suffix}", ROOT if suffix == "csv" else None)
            assert abs(problem.masses.sum()) < 1e-12
        except lf.InputError:
            refused += 1
    assert 100 < refused < 300
