"""Instants and intervals on a model's clock, against a bucket whose heads have a closed form."""

import datetime
import random

import flopy
import numpy as np
import pytest
import torch

from tests.groundwater.modflow.made import MODFLOW, needs_modflow
from torchsmc import InputError, forecast, load_problem, sample

MONTHS = np.array([31, 28, 31, 30])
RAIN = np.array([4e-3, 1e-3, 3e-3, 2e-3])


def bucket(folder, start="2021-01-01", steps=3):
    """Four closed cells, which rain fills. Each month has its own rain."""
    simulation = flopy.mf6.MFSimulation(sim_ws=folder / "model")
    periods = [(float(days), steps, 1.0) for days in MONTHS]
    flopy.mf6.ModflowTdis(simulation, time_units="days", nper=4, perioddata=periods)
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-9, inner_dvclose=1e-10)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    flopy.mf6.ModflowGwfdis(
        model, length_units="meters", nlay=1, nrow=2, ncol=2, delr=10, delc=10, top=0, botm=-1
    )
    flopy.mf6.ModflowGwfic(model, strt=5.0)
    flopy.mf6.ModflowGwfnpf(model, k=1.0)
    flopy.mf6.ModflowGwfsto(model, ss=0.1, transient={0: True})
    flopy.mf6.ModflowGwfrcha(model, recharge=dict(enumerate(RAIN)), pname="rain")
    simulation.write_simulation(silent=True)
    tdis = next((folder / "model").glob("*.tdis"))
    line = f"START_DATE_TIME {start}\n" * bool(start)
    tdis.write_text(tdis.read_text().replace("END options", f"{line}END options"))


def level(begin, end=None):
    """The bucket's head at an instant, or its mean over an interval."""
    times = np.linspace(begin, begin if end is None else end, 20_001)
    heads = np.interp(times, np.cumsum([0, *MONTHS]), 5 + 10 * np.cumsum([0, *MONTHS * RAIN]))
    return (heads[1:] + heads[:-1]).mean() / 2


def predicted(folder, table, keys="", model="", flows=False):
    header, *rows = table.split("\n")
    lead, place = ("package,flow,", "rain,1,") if flows else ("row,column,head,", "1,2,5,")
    (folder / "t.csv").write_text("\n".join([lead + header, *(place + row for row in rows)]))
    program = "" if "exact" in model else 'executable = "none"'
    (folder / "p.toml").write_text(
        f'[modflow]\nsimulation = "model"\n{program}\n{model}\n'
        f'[{"flows" if flows else "heads"}]\nfile = "t.csv"\nnoise = 1e-4\n{keys}'
    )
    made = load_problem(folder / "p.toml")
    return made.likelihood.predict(made.prior(torch.zeros(1, made.prior.dim).double()))[0].numpy()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    bucket(made := tmp_path_factory.mktemp("bucket"))
    return made


@pytest.mark.parametrize(
    ("table", "keys", "spans"),
    [
        ("Gemessen am\n2021-02-03 12:00\n2021-03-02T06:00", "", [(33.5,), (60.25,)]),
        ("Date,Time\n2021-02-03,12:00:00\n2021-03-02,6:00 AM", "", [(33.5,), (60.25,)]),
        ("Uhr,Tag\n12:00,03.02.2021\n06:00,02.03.2021", "", [(33.5,), (60.25,)]),
        ("date,time,M\n2021-02-03,12:00,PM\n2021-03-02,06:00,AM", "", [(33.5,), (60.25,)]),
        ("date,heure\n2021-02-03,12h00\n2021-03-02,6h00", "", [(33.5,), (60.25,)]),
        ("Tag,um\n03.02.2021,12.00\n02.03.2021,06.00", "", [(33.5,), (60.25,)]),
        ("time (hours since 2021-02-01)\n60", "", [(33.5,)]),
        ("date\nFeb-21\nApr-21", "", [(31, 59), (90, 120)]),
        ("date,hour\n2021-02-03,12\n2021-03-02,6", "", [(33.5,), (60.25,)]),
        ("Year,Month,Day\n2021,2,3\n2021,3,2", "", [(33,), (60,)]),
        ("stamp\n202102031200\n20210302T0600", "", [(33.5,), (60.25,)]),
        ("drilled,seen\n1998-05-01,2021-02-03\n1998-05-01,2021-03-02", "", [(33,), (60,)]),
        ("date (mm/dd/yyyy)\n02/03/2021\n03/02/2021", "", [(33,), (60,)]),
        ("date\n02/03/2021\n03/02/2021", "day_first = true", [(60,), (33,)]),
        ("date,time (d)\n2021-02-03,33.5\n2021-03-02,60", "", [(33.5,), (60,)]),
        ("date\n2021-02\n2021-04", "", [(31, 59), (90, 120)]),
        ("when\nFeb 2021\n04/2021", "", [(31, 59), (90, 120)]),
        ("year,month\n2021,Feb\n2021,Apr", "", [(31, 59), (90, 120)]),
        ("date\n2021-Q1\n2021-02-10 to 2021-03-04", "", [(0, 90), (40, 63)]),
        ("from,to\n2021-01-05,2021-02-09\n2021-02-10,2021-03-04", "", [(4, 40), (40, 63)]),
        ("from,to\n2021-01-05,2021-02-10\n2021-02-10,2021-03-05", "", [(4, 40), (40, 63)]),
        ("date,b\n2021-01-05,2021-01-09\n2021-02-10,2021-03-04", 'until = "b"', [(4, 9), (40, 63)]),
        ("time,b\n4,40\n40,63", 'until = "b"', [(4, 40), (40, 63)]),
        ("time\n40\n63", 'interval = "2 weeks before"', [(26, 40), (49, 63)]),
        ("date\n2021-01-30 00:00", 'interval = "96 h after"', [(29, 33)]),
        ("date\n2021-02-15", 'interval = "month"', [(31, 59)]),
    ],
)
def test_a_head_is_that_of_its_instant_or_the_mean_of_its_interval(folder, table, keys, spans):
    np.testing.assert_allclose(
        predicted(folder, table, keys), [level(*s) for s in spans], atol=1e-6
    )


@pytest.mark.parametrize(
    ("table", "keys", "rain"),
    [
        ("date\n2021-01\n2021-02\n2021-04", "", RAIN[[0, 1, 3]]),
        ("date\n2021-01-31\n2021-02-01\n2021-02-02", "", RAIN[[0, 1, 1]]),
        ("date\n2021-02-01 00:00\n2021-02-01 00:15", "", RAIN[:2]),
        ("date\n2021-02-01\n2021-03-01\n2021-05-01", "", RAIN[[0, 1, 3]]),
        ("date\n2021-02-01\n2021-03-01", 'interval = "month"', RAIN[1:3]),
        ("date\n2021-02-01\n2021-03-01", 'interval = "instant"', RAIN[:2]),
        ("date\n2021-01-29/2021-02-01", "", [(3 * RAIN[0] + RAIN[1]) / 4]),
    ],
)
def test_a_flow_is_that_of_its_own_day_or_month(folder, table, keys, rain):
    np.testing.assert_allclose(predicted(folder, table, keys, flows=True), 400 * np.array(rain))


@needs_modflow
def test_modflow_gives_the_same_means(folder):
    table = "date\n2021-02\n2021-01-20 to 2021-03-04"
    for flows in (False, True):
        by_program = predicted(folder, table, model='exact = "modflow"', flows=flows)
        np.testing.assert_allclose(by_program, predicted(folder, table, flows=flows), atol=1e-6)


@pytest.mark.parametrize(
    ("table", "flows", "said"),
    [
        ("date\n2021-02-01\n2021-03-01", True, 'interval = "month"'),
        ("date\n02/03/2021", False, "day_first = true"),
        ("date\n2021-02-03T12:00Z", False, r'start = "2021-01-01T00:00:00\+00:00"'),
        ("datetime_utc\n2021-02-03 12:00", False, r"start = .*\+00:00"),
        ("date,utc_offset\n2021-02-03 12:00,9.5", False, r"start = .*\+09:30"),
        ("week ending\n2021-02-07\n2021-02-14", True, "1 week before"),
        ("date,tz\n2021-02-03 12:00,EST", False, "start = .*-05:00"),
        ("date\n2021-02-03 12:00 AEST", False, "time_zone"),
        ("date\n2021-02-03 noon", False, "neither a time nor a date"),
        ("date,time\n2021-02-03,12\n2021-02-04,13", False, 'time = "date"'),
        ("a,b\n2021-02-03,2021-02-02\n2021-02-05,2021-02-06", False, 'time = "b"'),
        ("date,b\n2021-01-05,2021-01-09\n2021-02-10,2021-03-04", False, 'until = "b"'),
        ("date\n2021-05", False, "not within the simulation"),
    ],
)
def test_a_doubt_about_the_time_stops_the_run(folder, table, flows, said):
    with pytest.raises(InputError, match=said):
        predicted(folder, table, flows=flows)


def loaded(folder, table, section="heads", keys='executable = "none"', asked=""):
    (folder / "t.csv").write_text(table)
    (folder / "p.toml").write_text(
        f'[modflow]\nsimulation = "model"\n{keys}\n[prior]\nstd = 1e-6\n'
        f'[{section}]\nfile = "t.csv"\nnoise = 10\n{asked}'
    )
    return load_problem(folder / "p.toml")


@pytest.mark.parametrize(
    ("table", "span"),
    [
        ("row,column,date,monthly mean head\n1,2,2021-02-15,5", (31, 59)),
        ("row,column,date,head (daily average)\n1,2,2021-02-15,5", (45, 46)),
        ("# elapsed time in hours\nrow,column,time,head\n1,2,48,5", (2,)),
        ("# pumping time in hours: 24\nrow,column,time,head\n1,2,48,5", (48,)),
    ],
)
def test_a_title_or_a_note_may_tell_the_time(folder, table, span):
    made = loaded(folder, table)
    found = made.likelihood.predict(made.prior(torch.zeros(1, made.prior.dim).double()))
    assert found.item() == pytest.approx(level(*span))


def test_a_volume_per_month_is_of_that_months_days(folder):
    made = loaded(folder, "package,date,flow (m3/month)\nrain,2021-02,56\nrain,2021-03,62", "flows")
    assert made.likelihood.data.tolist() == pytest.approx([2, 2])


def forecasts(folder, keys, **asked):
    text = "".join(f'[[forecasts]]\nname = "{n}"\nsamples = 2\n{k}\n' for n, k in asked.items())
    made = loaded(folder, "row,column,time,head\n1,2,48,5", keys=keys, asked=text)
    run = sample(made.prior, made.likelihood, particles=60, seed=0, thorough=False, descents=0)
    return [np.nanmean(each.samples) for each in forecast(made, run).forecasts.values()]


def test_a_forecast_of_a_head_over_a_span_is_on_the_datas_clock(folder):
    place = "head = { row = 1, column = 2 }\n"
    found = forecasts(
        folder,
        'executable = "none"',
        mean=place + 'time = "2021-02"',
        least=place + 'time = [33, 80]\ntake = "min"',
    )
    assert found == pytest.approx([level(31, 59), level(33)])


@needs_modflow
def test_a_forecast_over_a_span_reads_the_steps_that_ats_takes(tmp_path):
    bucket(tmp_path, steps=1)
    whole = flopy.mf6.MFSimulation.load(
        sim_ws=tmp_path / "model", exe_name=MODFLOW, verbosity_level=0
    )
    whole.tdis.ats.initialize(maxats=1, perioddata=[(1, 0.5, 0.1, 8, 2, 5)], filename="m.ats")
    edge = flopy.mf6.ModflowGwfghb(whole.get_model(), stress_period_data=[((0, 0, 0), 5, 2)])
    edge.obs.initialize(filename="m.ghb.obs", continuous={"q.csv": [("q", "ghb", (0, 0, 0))]})
    whole.write_simulation(silent=True)
    assert whole.run_simulation(silent=True)[0]
    times, flows = np.loadtxt(tmp_path / "model/q.csv", delimiter=",", skiprows=1).T
    lengths, within = np.diff(times, prepend=0), (times > 31.001) & (times < 59.001)
    span = 'flow = "ghb"\ntime = "2021-02"\n'
    found = forecasts(tmp_path, f"executable = '{MODFLOW}'", mean=span, least=span + 'take = "min"')
    expected = [np.average(flows[within], weights=lengths[within]), flows[within].min()]
    assert within.sum() > 3 and found == pytest.approx(expected, rel=1e-4)


def test_a_start_is_read_as_it_is_written_or_is_asked_for(tmp_path):
    table = "date\n2021-04-20"
    for start, day in (("2021-04-01t12:00:00", 18.5), ("4/13/2021", 7), ("1-Apr-2021", 19)):
        bucket(tmp_path, start)
        assert predicted(tmp_path, table) == pytest.approx(level(day))
    for start, said in (("4/1/2021", "month first"), ("", "START_DATE_TIME")):
        bucket(tmp_path, start)
        with pytest.raises(InputError, match=said):
            predicted(tmp_path, table)
        assert predicted(tmp_path, table, model="start = 2021-04-01") == pytest.approx(level(19))


def test_restating_the_dates_or_their_zone_gives_the_same_data(folder):
    draws, utc = random.Random(0), datetime.UTC
    start = datetime.datetime(2021, 1, 1, tzinfo=datetime.timezone(datetime.timedelta(hours=10)))
    days = [draws.randrange(96, 96 * 118) / 96 for _ in range(5)] + [44.25]
    forms = [
        "%Y-%m-%dT%H:%M:%S",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d %b %Y,%H:%M",
        "%Y/%m/%d,%X",
    ]
    for form in forms * 3:
        zone = draws.choice(
            [utc, datetime.timezone(datetime.timedelta(hours=draws.choice([-7, 5.5])))]
        )
        moments = [(start + datetime.timedelta(day)).astimezone(zone) for day in days]
        offset, where = (
            moments[0].isoformat()[-6:],
            draws.choice(["cell", "column", "title", "key"]),
        )
        after = {"cell": f" {offset}", "column": f",UTC{offset}"}.get(where, "")
        header = (
            "a" + ",b" * ("," in form) + {"column": ",c", "title": f" GMT{offset}"}.get(where, "")
        )
        table = "\n".join([header, *(each.strftime(form) + after for each in moments)])
        keys = f'time_zone = "{offset}"' * (where == "key")
        found = predicted(folder, table, keys, f"start = {start.isoformat()}")
        np.testing.assert_allclose(found, list(map(level, days)), atol=1e-6, err_msg=table)
    summer = "date\n2021-03-27 12:00\n2021-03-29 12:00"
    found = predicted(folder, summer, 'time_zone = "Europe/Berlin"', "start = 2021-01-01T00:00:00Z")
    np.testing.assert_allclose(found, [level(85 + 11 / 24), level(87 + 10 / 24)], atol=1e-6)
