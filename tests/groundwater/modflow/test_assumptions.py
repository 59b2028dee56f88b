"""A model's tables leave nothing to a default that they may say, and their limits are data."""

import shutil

import numpy as np
import pytest

from benchmarks import everything
from tests.groundwater.modflow.test_reading import at_the_mean
from tests.tables.settling import csv, offered
from torchsmc import InputError, load_problem

FOOT, LITRES = 0.3048, 86.4
CUSEC = FOOT**3 * 86400
HEADS = '[heads]\nfile = "t.csv"\ntime = 20\nnoise = 0.1\n'
GAUGE = '[[observations]]\nfile = "t.csv"\nobservation = "gauge"\n'
NAMED = '[[observations]]\nfile = "t.csv"\nnoise = "10 %"\n'
FLOWS = '[flows]\nfile = "t.csv"\n'


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    everything.build(folder := tmp_path_factory.mktemp("everything"))
    return folder / "model"


@pytest.fixture
def problem(model, tmp_path):
    def load(table, keys, model=model):
        (tmp_path / "t.csv").write_text(table if isinstance(table, str) else csv(table), "utf-8")
        start = f"[modflow]\nsimulation = '{model}'\nexecutable = \"none\"\n"
        (tmp_path / "site.toml").write_text(start + keys, "utf-8")
        return load_problem(tmp_path / "site.toml")

    return load


def layers(made):
    return made.data[0].observation.columns["layer"].tolist()


def test_a_well_has_no_default_layer(problem):
    wells = "well,row,column,head{}\na,2,2,45{}\nb,3,3,44{}\n"
    for columns, use in (
        ((",Stockwerk", ",1", ",2"), 'layer = "Stockwerk"'),
        ((",von,bis", ",44,36", ",20,12"), 'screen = ["von", "bis"]'),
    ):
        table = wells.format(*columns)
        lines = offered(lambda table=table: problem(table, HEADS), repr(columns[0].split(",")[1]))
        assert lines == [use, 'layer = "highest"']
        assert layers(problem(table, HEADS + use)) == [1, 2]
    assert layers(problem(wells.format(",a,b", ",6,14", ",30,38"), HEADS + "screen = [5, 6]")) == [
        1,
        2,
    ]
    bare = wells.format("", "", "")
    assert offered(lambda: problem(bare, HEADS), "the model has 2")[0] == "layer = 1"
    upper, lower, both = (
        at_the_mean(problem(bare, f"{HEADS}layer = {layer}")) for layer in ('"highest"', 2, '"all"')
    )
    shares = 4 * (upper - 30) / (4 * (upper - 30) + 2 * 30)
    assert both.tolist() == pytest.approx((shares * upper + (1 - shares) * lower).tolist())
    keys = HEADS + 'layer = 1\n[predict]\nfile = "t.csv"\ntime = 20'
    offered(lambda: problem(bare, keys), "under [predict]")


def test_a_transmissivity_is_of_all_layers_unless_a_column_may_say_otherwise(problem):
    table, keys = "row,column,T,Horizont\n2,2,60,2\n", '[transmissivities]\nfile = "t.csv"\n'
    use, otherwise = offered(lambda: problem(table, keys), "'Horizont'")
    assert at_the_mean(problem(table, keys + use)).exp().item() == pytest.approx(60)
    assert at_the_mean(problem(table, keys + otherwise)).exp().item() > 100


def test_indices_and_the_column_of_values(problem):
    table = "layer,row,column,k,i,j,Target\n2,2,3,1,1,2,45.2\n"
    with pytest.raises(InputError, match=r"no column 'value'.*Target.*value = "):
        problem(table, HEADS)
    assert layers(problem(table, HEADS + 'value = "Target"')) == [2]
    flopy = "k,i,j,head\n1,1,2,45.2\n"
    from_zero, from_one = offered(lambda: problem(flopy, HEADS), "'i'")
    assert [layers(problem(flopy, HEADS + line)) for line in (from_zero, from_one)] == [[2], [1]]


@pytest.mark.parametrize(
    ("table", "keys", "factor"),
    [
        ("time,gauge\n,L/s\n20,4\n50,5\n", NAMED, LITRES),
        (",time,gauge (L/s),visits\n0,20,4,2\n1,50,5,7\n", NAMED, LITRES),
        ("site,time,value,uom,grade\nX,20,4,ft^3/s,A\nX,50,5,ft^3/s,P\n", GAUGE, CUSEC),
        ("time\t9_00060_00003\tcd\n9n\t9n\t9s\n20\t4\tA\n50\t5\tA\n", GAUGE + "value = 2", CUSEC),
        ("time;Mean flow, litres per second\n20;4\n50;5\n", GAUGE, LITRES),
        ("time,flow\n20,4\n50,5\n", GAUGE + 'unit = "cfs"', CUSEC),
    ],
)
def test_a_gauges_unit_wherever_it_stands(problem, table, keys, factor):
    made = problem(table, keys)
    assert made.data[0].values == pytest.approx([4 * factor, 5 * factor])
    assert any("per second" in n and "converted to cubic metres per day" in n for n in made.notes)


def test_a_unit_in_the_notes_is_asked_about(problem):
    table = "# Discharge, cubic feet per second (Mean)\ntime,flow\n20,4\n"
    lines = offered(lambda: problem(table, GAUGE), "row 1")
    values = [problem(table, GAUGE + line).data[0].values[0] for line in lines]
    assert values == pytest.approx([4 * CUSEC, 4])


def test_each_row_of_a_long_table_has_its_own_unit_and_error(problem):
    table = "name,time,value,unit,band\ngauge,20,4,L/s,5%\npond,20,160,ft,1%\ngauge,50,9,m3/h,25%\n"
    keys = '[[observations]]\nfile = "t.csv"\nnoise = "band"'
    (data,) = problem(table, keys).data
    assert data.values == pytest.approx([4 * LITRES, 160 * FOOT, 216])
    assert data.noise.fixed == pytest.approx(data.values * [0.05, 0.01, 0.25])


@pytest.mark.parametrize(
    ("columns", "keys"),
    [
        ({"Pegel": ["A", "B"], "time": [20, 20], "flow": [400, 50]}, GAUGE),
        ({"site": ["A", "A", "B"], "time": [20, 30, 40], "flow": [400, 410, 50]}, GAUGE),
        ({"nr": [71, 71, 83, 83], "time": [20, 40, 10, 30], "gauge": [400, 410, 50, 60]}, NAMED),
        ({"at": ["A", "B"] * 3, "time": range(10, 70, 10), "gain": [400, 50] * 3}, FLOWS),
    ],
)
def test_two_sites_rows_are_not_one_gauge(problem, columns, keys):
    keys += 'package = "sfr"\n' * (keys == FLOWS)
    title, labels = next(iter(columns.items()))
    only, ignore = offered(lambda: problem(columns, keys), repr(title))
    assert len(problem(columns, keys + only).data[0].values) == labels.count(labels[0])
    assert len(problem(columns, keys + ignore).data[0].values) == len(labels)


def test_grades_and_numbers_of_records_do_not_part_a_gauge(problem):
    columns = {"id": range(6), "time": range(10, 70, 10), "flow": [400, 380, 300, 250, 390, 200]}
    columns |= {
        "approval": [*"AAAAPP"],
        "by": ["JS", "AB"] * 3,
        "stage (m)": np.linspace(0.1, 1, 6),
    }
    assert len(problem(columns, GAUGE).data[0].values) == 6


def test_limits_of_flows_keep_their_sense(problem):
    table = "package,time,discharge (L/s),note\nwest,20,2,\nwest,50,<0.01,\nwest,80,Dry,\n"
    table += "west,90,,no flow\nwest,100,5,>\nwest,110,Ice,\n"
    made = problem(table, FLOWS)
    assert made.data[0].values / LITRES == pytest.approx([-2, -0.01, 0, 0, -5])
    assert made.data[0].censored.tolist() == [0, 1, 0, 0, -1]
    assert any("skipped 1 row (row 7)" in note for note in made.notes)
    (data,) = problem("time,west\n20,-30\n50,<2\n", NAMED).data
    assert (data.values.tolist(), data.censored.tolist()) == ([-30, -2], [0, 1])


@pytest.mark.parametrize("cell", ["(4.2)", "4.2-", "4.2 L/s"])
def test_a_flow_that_cannot_be_read_is_not_passed_over(problem, cell):
    with pytest.raises(InputError, match=r"row 3.*is not a number"):
        problem(f"package,flow\nwest,2\nwest,{cell}\n", FLOWS + "time = 20")


def test_a_dry_well_is_below_its_screen_or_its_cell(problem):
    (data,) = problem("well,layer,row,column,head\na,1,2,2,dry\nb,2,2,2,45\n", HEADS).data
    assert (data.values.tolist(), data.censored.tolist()) == ([30, 45], [-1, 0])
    table = "row,column,screen top,screen bottom,head (ft)\n2,2,160,150,dry\n2,3,90,60,145\n"
    (data,) = problem(table, HEADS).data
    assert data.values == pytest.approx([150 * FOOT, 145 * FOOT]) and data.censored[0] == -1
    made = problem("time,deep,pond\n20,dry,dry\n50,45,51\n", NAMED)
    assert (made.data[0].values.tolist(), made.data[0].censored[0]) == ([0, 45, 51], -1)
    assert "left out 1 row (row 2) marked 'dry'" in made.warnings[0]


def test_concentrations_are_not_yet_data(problem, model, tmp_path):
    copy = shutil.copytree(model, tmp_path / "model")
    names = (copy / "mfsim.nam").read_text()
    (copy / "mfsim.nam").write_text(names.replace("END models", "gwt6 t.nam salt\nEND models"))
    (copy / "t.nam").write_text("BEGIN packages\nOBS6 t.obs\nEND packages\n")
    (copy / "t.obs").write_text(
        "BEGIN continuous FILEOUT c.csv\nbrine concentration 1 1 1\nEND continuous\n"
    )
    for table in ("time,BRINE\n20,3.5\n", "name,time,value\nbrine,20,3.5\n"):
        with pytest.raises(InputError, match=r"'brine'.*'salt'\. Concentrations .*not yet data"):
            problem(table, NAMED, copy)


def _restated(random, kind):
    """A table of one `kind` in some other words; its keys; and its values and errors in SI."""
    sizes = {"m": 1, "ft": FOOT, "cm": 0.01}
    columns = {
        "well": [*"abcd"],
        "row": [2, 3, 4, 2],
        "column": [3, 2, 4, 5],
        "layer": [1, 2, 2, 1],
    }
    title, values, errors = "head", np.array([45.2, 44.9, 46.1, 45.6]), np.array([0.02, 0.5] * 2)
    keys = '[heads]\nfile = "t.csv"\ntime = 20'
    if kind == "flows":
        sizes, keys = {"m3/d": 1, "L/s": LITRES, "cfs": CUSEC}, GAUGE
        columns, title, values = {"time": [20, 50, 80, 90]}, "flow", values * 9
        errors = np.array([10, 80.0] * 2)
    unit = str(random.choice(list(sizes)))
    way = random.choice(["title", "row", "column", "note"])
    stated = f"{title} ({unit})" if way == "title" else title
    columns |= {stated: values / sizes[unit], "ground": [50.2, 49.7, 50.0, 50.4]}
    columns |= {"unit": [unit] * 4} if way == "column" else {}
    if noisy := random.random() < 0.3:
        columns["sd"] = errors / sizes[unit]
    titles = random.permutation(list(columns)).tolist()
    renamed = [
        f"c{random.integers(99)}{'abcdefgh'[n]}"
        if name != stated and random.random() < 0.2
        else name
        for n, name in enumerate(titles)
    ]
    header, body = csv(dict(zip(renamed, map(columns.get, titles), strict=True))).split("\n", 1)
    below = ",".join(unit * (name == stated) for name in titles) + "\n"
    text = f"# in {unit}\n" * (way == "note") + f"{header}\n" + below * (way == "row") + body
    return text, keys, values, noisy


@pytest.mark.parametrize("kind", ["heads", "flows"])
def test_other_titles_orders_and_units_give_the_same_data_or_a_refusal(problem, kind):
    random, read = np.random.default_rng(0), 0
    for _ in range(14):
        text, keys, values, noisy = _restated(random, kind)
        try:
            (data,) = problem(text, keys).data
        except InputError:
            continue
        read += 1
        assert data.values == pytest.approx(values) and not noisy, text
        if kind == "heads":
            places = [data.observation.columns[key].tolist() for key in ("layer", "row", "column")]
            assert places == [[1, 2, 2, 1], [2, 3, 4, 2], [3, 2, 4, 5]], text
        else:
            assert data.observation.times.tolist() == [20, 50, 80, 90], text
    assert read >= 3


@pytest.mark.parametrize(
    ("title", "factor"),
    [
        ("flow (10^3 m3/d)", 1e3),
        ("flow (×10⁻³ m³/s)", LITRES),
        ("Q in thousands of m3/d", 1e3),
        ("flow [1000 ft3/d]", 1e3 * FOOT**3),
        ("caudal l/seg", LITRES),
        ("Q_ls", LITRES),
    ],
)
def test_a_unit_may_have_a_power_of_ten(problem, title, factor):
    made = problem({"time": [10, 20], title: [-2, -3]}, GAUGE + "noise = 1")
    assert made.likelihood.data.tolist() == pytest.approx([-2 * factor, -3 * factor])


def test_what_a_title_says_of_its_unit_is_read_or_asked_about(problem):
    table, keys = {"row": [2], "column": [2], "layer": [1]}, '[conductivities]\nfile = "t.csv"\n'
    scaled = table | {"K x 10^5 (m/s)": [5]}
    _, divided = offered(lambda: problem(scaled, keys), "has a factor")
    assert problem(scaled, keys + divided).likelihood.data.exp().item() == pytest.approx(4.32)
    for title, said in (("K m/dgn", "'m/dgn'"), ("Kv (m/d)", "vertical"), ("-log10 K", "sign")):
        with pytest.raises(InputError, match=said):
            problem(table | {title: [5]}, keys)


def test_a_long_export_may_hold_other_quantities(problem):
    table = {"row": [2, 2], "column": [2, 2], "layer": [1, 1], "value": [45, 11]}
    table |= {"what": ["Water level", "Temperature"]}
    only, _ = offered(lambda: problem(table, HEADS), "'what'")
    assert problem(table, HEADS + only).likelihood.data.tolist() == [45]
    remarks = table | {"row": [2, 3], "what": ["water clear", "no cap"]}
    assert len(problem(remarks, HEADS).likelihood.data) == 2


def test_depths_count_from_what_the_table_says(problem):
    table = {"row": [2], "column": [2], "layer": [1], "dtw (m btoc)": [6], "ground (m)": [50]}
    assert problem(table | {"stick-up": [0.8]}, HEADS).likelihood.data.item() == 44.8
    levels = table | {"MP elevation (m)": [50.7]}
    use, _ = offered(lambda: problem(levels, HEADS), "casing")
    assert problem(levels, HEADS + use).likelihood.data.item() == 44.7
    noted = "# water level in metres below ground\nrow,column,layer,water level,ground\n2,2,1,6,50"
    use, _ = offered(lambda: problem(noted, HEADS), "may be a depth")
    assert problem(noted, HEADS + use).likelihood.data.item() == 44
    screened = {"row": [2], "column": [2], "head (m)": [45], "screen top depth": [22]}
    screened |= {"screen bottom depth": [26]}
    assert layers(problem(screened, HEADS)) == [2]
    assert layers(problem(screened | {"ground (m)": [60]}, HEADS)) == [1]


def test_a_joined_table_may_state_its_own_unit(problem, tmp_path):
    (tmp_path / "w.csv").write_text("well,row,column,layer,ground,units\na,2,2,1,160,ft")
    made = problem("well,depth to water (m)\na,4", HEADS + 'join = "w.csv"')
    assert made.likelihood.data.item() == pytest.approx(160 * FOOT - 4)


@pytest.mark.parametrize(
    "flags", [{"dry": ["no", "yes"]}, {"is_dry": [0, 1]}, {"lev_status_cd": ["", "D"]}]
)
def test_a_flag_may_say_that_a_well_was_dry(problem, flags):
    made = problem(
        {"row": [2, 3], "column": [2, 2], "layer": [1, 1], "head": [45, 40]} | flags, HEADS
    )
    assert made.data[0].censored.tolist() == [0, -1]
