"""GMNS tables as other programs write them."""

import pytest
from network_cases import Case

from ctm_gym import InputError

METRIC = {"length_unit": "km", "speed_unit": "km/h", "period": "1h", "time_step": "10s"}
CONFIGURED = {"period": "1h", "time_step": "5s"}
ZONES, PLAIN = "gmns-zone-of-many-nodes/net", "gmns-blanks/volume"


def test_a_zone_of_several_nodes_does_not_land_on_the_node_of_its_number(tmp_path):
    case = Case(tmp_path, ZONES, **METRIC)
    assert case.vehicles("bridge", "to 2") == pytest.approx([600, 600])
    assert 600 * 10 / 90 <= case.run()[1] < 80
    assert "several nodes" in case.notes


def test_trips_within_a_zone_of_several_nodes_use_no_road(tmp_path):
    case = Case(tmp_path, ZONES, {"demand.csv": {"600": "600\n1,1,50"}}, **METRIC)
    assert case.vehicles("west", "bridge", "to 1") == pytest.approx([0, 600, 50])


@pytest.mark.parametrize(
    ("kinds", "expected"),
    [(["centroid", "", "", "centroid"], [600, 600]), (["centroid"] * 4, [0, 0])],
)
def test_a_zones_trips_use_its_centroids(tmp_path, kinds, expected):
    rows = [f"{k + 1},{k // 2 + 1},{kind}" for k, kind in enumerate(kinds)]
    nodes = "\n".join(["node_id,zone_id,node_type", *rows])
    case = Case(tmp_path, ZONES, {"node.csv": nodes}, **METRIC)
    assert case.vehicles("bridge", "west", "east") == pytest.approx([600, *expected])


def test_a_zone_with_no_node_is_refused(tmp_path):
    with pytest.raises(InputError, match="zone '3' needs a node"):
        Case(tmp_path, ZONES, {"demand.csv": {"600": "600\n1,3,50"}}, **METRIC)


@pytest.mark.parametrize("names", ["VDF_alpha1,VDF_beta1", "BPR_alpha,BPR_beta", "alpha,beta"])
def test_the_files_own_curves_decide_the_routes(tmp_path, names):
    # 10 (1 + 200 / 1000) = 6 + 6
    edits = {"link.csv": {"VDF_alpha1,VDF_beta1": names}}
    case = Case(tmp_path, "gmns-own-curves/net", edits, **METRIC)
    assert case.vehicles("1", "2") == pytest.approx([200, 400], abs=1)


def test_a_tram_line_is_no_road_but_a_group_of_cars_is(tmp_path):
    assert "c" not in Case(tmp_path / "tram", "gmns-streetcar", **CONFIGURED).links
    assert "c" in Case(tmp_path / "group", "gmns-use-group", **CONFIGURED).links


@pytest.mark.parametrize(
    ("uses", "is_road"),
    [
        *((uses, True) for uses in ("WALK, AUTO", "bike;cars", "hov3+", "cTw", "NaN", "van", "g2")),
        *((uses, False) for uses in ("cable car", "bicycle", "tw", "mall", "car_free", "loop")),
    ],
)
def test_uses_are_whole_words_groups_or_mode_letters(tmp_path, uses, is_road):
    edits = {
        "link.csv": {"streetcar": f'"{uses}"'},
        "use_group.csv": "use_group,uses\ng1,sov\ng2,g1;walk\ncar_free,walk;bike\nloop,loop",
        "use_definition.csv": "use,pce\nvan,1.2\nwalk,0",
    }
    case = Case(tmp_path, "gmns-streetcar", edits, **CONFIGURED)
    assert ("c" in case.links) == is_road
    assert ("left out: c" in case.notes) != is_road


def test_unknown_uses_on_every_link_are_named(tmp_path):
    with pytest.raises(InputError, match=r"allowed_uses.*'drive'"):
        Case(tmp_path, "gmns-all-uses-unknown", **CONFIGURED)


@pytest.mark.parametrize("name", ["modes", "two-way"])
def test_aequilibraes_tables_import(tmp_path, name):
    # Each trip takes 2 km at 90 km/h, and a step on each of two connectors.
    case = Case(tmp_path, f"gmns-aequilibrae/{name}", **METRIC)
    assert case.run() == pytest.approx((600, 600 * (80 + 20) / 3600), rel=1e-3)


def test_only_opposite_directions_may_share_an_id(tmp_path):
    with pytest.raises(InputError, match=r"line 4.*'1' is given twice"):
        Case(tmp_path, "gmns-aequilibrae/two-way", {"link.csv": {"\n1,2,1": "\n1,3,1"}}, **METRIC)


def test_a_dir_flag_of_zero_is_two_way_where_nothing_else_says(tmp_path):
    edits = {"link.csv": {"directed": "dir_flag", "2,2,3,1": "2,3,2,0"}}
    assert Case(tmp_path, PLAIN, edits, **METRIC).vehicles("2 (back)") == pytest.approx([600])


@pytest.mark.parametrize("name", ["length", "volume", "nan", "float-ids"])
def test_blanks_and_ids_written_as_floats_import(tmp_path, name):
    assert Case(tmp_path, f"gmns-blanks/{name}", **METRIC).run()[0] == pytest.approx(600)


@pytest.mark.parametrize(
    "edits",
    [
        {"link.csv": {"1,1,2,1,": "1,1.0,2.0,1.0,"}},
        {"node.csv": {"\n2,,1,0": "\n2.0,NaN,NA,NA"}},
        {"demand.csv": {"1,3,600": "1.0,3e+00,600"}},
    ],
)
def test_any_table_may_write_ids_as_floats(tmp_path, edits):
    assert Case(tmp_path, PLAIN, edits, **METRIC).vehicles("1", "2") == pytest.approx([600, 600])


def test_a_footpath_needs_no_length(tmp_path):
    case = Case(tmp_path, "gmns-empty-length", **CONFIGURED)
    assert case.vehicles("a") == pytest.approx([1500])


@pytest.mark.parametrize(("given", "lanes"), [("1", 3), ("", 3), ("4", 4)])
def test_capacities_for_whole_links_need_their_option(tmp_path, given, lanes):
    with pytest.raises(InputError, match="--total-capacity"):
        Case(tmp_path, "gmns-total-capacity/net", **METRIC)
    edits = {"link.csv": {"1,5400": f"{given},5400"}}
    link = Case(tmp_path, "gmns-total-capacity/net", edits, **METRIC, total_capacity=True).links[
        "1"
    ]
    assert (link.lanes, link.capacity * 3600) == pytest.approx((lanes, 5400))


@pytest.mark.parametrize(
    ("edits", "note"),
    [
        (
            {"link.csv": {"free_speed": "free_speed,toll", "90\n2": "90,2.5\n2"}},
            "1 links have a toll",
        ),
        ({"link.csv": {"free_speed": "free_speed,VDF_fftt1", "90": "90,7"}}, "used: VDF_fftt1"),
        ({"link.csv": {"1800": "3600"}}, "--total-capacity"),
        ({"node.csv": {"y_coord": "y_coord,ctrl_type", "1,0\n": "1,0,signal\n"}}, "ctrl_type"),
        ({"demand.csv": {"volume": "volume,mode", "600": "600,bike"}}, "used: mode"),
        ({"link_tod.csv": "link_id\n1"}, "not read: link_tod.csv"),
    ],
)
def test_what_could_change_the_traffic_is_reported(tmp_path, edits, note):
    assert note in Case(tmp_path, PLAIN, edits, **METRIC).notes
