"""Corridor tables and counts, as people save them."""

import csv
import datetime
import io
import re

import openpyxl
import pytest
from roads import road

from ctm_gym import InputError, import_scenario, load_scenario
from ctm_gym.storage.loading import config_folder

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SECTIONS, COUNTS = (
    (config_folder("templates") / f"{n}.csv").read_text() for n in ("corridor", "counts")
)


@pytest.fixture
def read(tmp_path):
    def read(sections=SECTIONS, counts=COUNTS, **options):
        for name, content in (("corridor.csv", sections), ("counts.csv", counts)):
            (tmp_path / name).write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
        return import_scenario(
            tmp_path / "corridor.csv", counts=tmp_path / "counts.csv", time_step="10s", **options
        )

    return read


def test_the_template_gives_its_road(read):
    scenario = read()
    links = {link.id: link for link in scenario.links}
    assert (scenario.duration, links["weave"].length, links["weave"].lanes) == (7200, 400, 4)
    assert (links["weave"].capacity * 3600, links["bridge"].capacity_drop) == (
        pytest.approx(8000),
        0.1,
    )
    assert sum(links["High Street"].inflow.values) * 900 == pytest.approx(7900 / 4)
    assert dict(links["approach"].turning_ratios)["Mill Road"].values[0] == pytest.approx(
        390 / 3900
    )
    assert dict(links["bridge"].turning_ratios)["bridge off"].values[0] == pytest.approx(0.08)
    assert [meter.link for meter in scenario.actuators] == ["High Street", "Airport"]
    assert read(start="7:00 AM", end="07:30").links[0].inflow.values[0] * 3600 == pytest.approx(
        5300
    )


def european(text):
    return text.replace(",", ";").replace(".", ",")


SAVINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "Windows-1252 title": lambda text: f"Zählung – März\n{text}".encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "semicolons": european,
    "Excel's separator line": lambda text: "sep=;\n" + european(text),
    "title rows": lambda text: "Ring road, eastbound\n,,\nTime and lanes\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n,,,\n", 3) + "\n\n",
    "case and spaces": lambda text: re.sub(
        r".*", lambda m: m[0].upper().replace(",", " , "), text, count=1
    ),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "unit spellings": lambda text: (
        text.replace("km/h", "kph").replace("veh/h/lane", "vphpl").replace("veh/h", "vph")
    ),
    "thousands": lambda text: re.sub(r",(\d)(\d{3})\b", r',"\1,\2"', text),
}


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_ordinary_savings_give_the_clean_files_road(read, save):
    assert read(save(SECTIONS), save(COUNTS)).links == read().links


def retimed(style, first=datetime.datetime(2024, 2, 29, 23, 15)):
    times = (f"{first + datetime.timedelta(minutes=15 * k):{style}}" for k in range(8))
    return re.sub(r"\d\d:\d\d", lambda _: next(times), COUNTS)


@pytest.mark.parametrize(
    "style",
    ["%H:%M", "%H:%M:%S", "%I:%M %p", "%Y-%m-%dT%H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M"],
)
def test_times_may_pass_midnight_in_any_style(read, style):
    assert read(counts=retimed(style)).links == read().links
    assert (
        read(counts=retimed(style), start="0:00", end="0:30").links
        == read(start="7:15", end="7:45").links
    )


def test_counts_may_be_vehicles_in_each_interval(read):
    bare = COUNTS.replace(" (veh/h)", "")
    assert read(counts=bare, count_unit="veh/h").links == read().links
    assert read(counts=bare, count_unit="veh").links[0].inflow.values[0] * 900 == pytest.approx(
        3900
    )


def test_a_headers_unit_applies_to_a_ramps_constant_in_any_locale(read):
    sections = (
        "Length In km;lanes;speed (kph);capacity (veh/h Total);on-ramp (veh/h);off-ramp (%)\n"
        "1,5;3;100;6.000;1.200;0,8\n"
    )
    links = {link.id: link for link in read(sections).links}
    assert links["s1 on"].inflow.values[0] * 3600 == pytest.approx(1200)
    assert dict(links["s1"].turning_ratios)["s1 off"].values[0] == pytest.approx(0.008)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("Interval Start", "7:00 7:05 7:30"),
        ("time", "0700 0705 0730"),
        ("time", "7.00 7.15 7.30"),
        ("time (min)", "0 15 30"),
        ("when", "11:50-11:55AM 11:55-12:00PM 12:05-12:10PM"),
    ],
)
def test_a_series_never_ignores_times_that_contradict_it(tmp_path, header, times):
    (tmp_path / "s.csv").write_text(f"{header},q\n" + "".join(f"{t},1\n" for t in times.split()))
    series = {"unit": "veh/h", "every": "5 min", "file": str(tmp_path / "s.csv"), "column": "q"}
    with pytest.raises(InputError, match=r"s apart|expected a time"):
        load_scenario(road(inflows={"in": series}))


def test_ids_stay_as_typed(read):
    renamed = (text.replace("Airport", "no").replace("weave", "010") for text in (SECTIONS, COUNTS))
    assert {"no", "010"} <= {link.id for link in read(*renamed).links}


def test_a_workbook_with_real_numbers_and_times_gives_the_same_road(read, tmp_path):
    def value(text):
        if ":" in text:
            return datetime.time.fromisoformat(text)
        return float(text) if re.fullmatch(r"[\d.]+", text) else text or None

    book = openpyxl.Workbook()
    for text in (COUNTS, SECTIONS):
        sheet = book.create_sheet()
        for row in [["A title"], *csv.reader(io.StringIO(text))]:
            sheet.append(list(map(value, row)))
    book.save(tmp_path / "road.xlsx")
    assert import_scenario(tmp_path / "road.xlsx", time_step="10s").links == read().links
    book.copy_worksheet(book.worksheets[1]).title = "Tuesday"
    book.save(tmp_path / "road.xlsx")
    with pytest.raises(InputError, match="2 sheets"):
        import_scenario(tmp_path / "road.xlsx", time_step="10s")
    assert (
        import_scenario(tmp_path / "road.xlsx", time_step="10s", counts_sheet="tuesday").links
        == read().links
    )
    book["Tuesday"]["B3"] = "=1+1"
    book.save(tmp_path / "road.xlsx")
    with pytest.raises(InputError, match="B3 has no value"):
        import_scenario(tmp_path / "road.xlsx", time_step="10s")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("07:15,5400,550,1400,420\n", "", r"counts.csv, line 5, column 'time'.*gap"),
        ("07:15", "07:00", "line 5.*given twice"),
        ("5400", "", "line 5, column 'mainline.*found nothing"),
        ("5400", "5,400", "line 5: the row has 6 fields"),
        ("550,1400", "5500,1400", "line 5.*more vehicles leave"),
        ("mainline (veh/h)", "mainline", "no unit.*--count-unit"),
        ("length (km)", "length", "corridor.csv, line 2, column 'length': 1.8 has no unit"),
        ("length (km)", "length (m)", "line 2: a section of 1.8 m"),
        ("veh/h/lane", "veh/h", "line 2.*667 veh/h a lane"),
        ("storage (veh)", "storage (m)", "line 4.*in vehicles, not m"),
        ("weave", "High Street", "line 4.*both named"),
        ("underpass", "approach", "line 3.*twice"),
        ("High Street,,", "High St,,", "line 4.*no column 'High St'"),
        ("Airport,,", "High Street,,", "line 6.*used twice"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_line(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(SECTIONS.replace(old, new), COUNTS.replace(old, new))


def test_a_mark_that_could_be_either_is_refused_unless_the_table_shows_which(read):
    with pytest.raises(InputError, match="decimal or for thousands"):
        read(counts=european(COUNTS).replace("5400", "5.400"))
    shown = european(COUNTS).replace("5400", "5.400").replace(";300\n", ";300,0\n")
    assert read(counts=shown).links == read().links


def test_a_scenarios_series_takes_its_interval_from_the_tables_times(tmp_path):
    (tmp_path / "counts.csv").write_text(COUNTS)
    series = {"unit": "veh/h", "file": str(tmp_path / "counts.csv"), "column": "mainline"}
    inflow = load_scenario(road(inflows={"in": series | {"start": "7:00"}})).links[0].inflow
    assert (inflow.every, inflow.values[0] * 3600) == (900, pytest.approx(5300))
    for change, message in (
        ({"every": "5 min"}, "900 s apart"),
        ({"unit": "veh"}, "unit in the header differs"),
    ):
        with pytest.raises(InputError, match=message):
            load_scenario(road(inflows={"in": series | change}))
