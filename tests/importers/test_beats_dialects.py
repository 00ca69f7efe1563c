"""BeATS files of both dialects: what is carried over, what is reported and what is refused."""

import pytest
from network_cases import Case

from ctm_gym import InputError

MILE = 1609.344
MAIN = '<splitratio link_in="1" link_out="2" vehicle_type_id="1">0.8,0.9</splitratio>'
EXIT = '<splitratio link_in="1" link_out="3" vehicle_type_id="1">0.2,0.1</splitratio>'
DIAGRAM = 'capacity="0.5" free_flow_speed="25" congestion_speed="5" jam_density="0.12"'
NO_UNITS = {"<settings><units>SI</units></settings>": ""}


def later(folder, edits=None):
    """Link 1 brings 120 and then 180 vehicles, of which 20% and then 10% leave by link 3."""
    return Case(folder, "beats-later-dialect", {"road.xml": edits or {}}, time_step="10s")


def added(text):
    return {"</scenario>": f"{text}</scenario>"}


def demand(link, values, more=""):
    profile = f'<demandProfile dt="300" link_id_org="{link}" {more}>'
    values = f'<demand vehicle_type_id="1">{values}</demand>'
    return {"</DemandSet>": f"{profile}{values}</demandProfile></DemandSet>"}


def joining(name, kind):
    link = f'<link id="{name}" lanes="1" length="500"><begin node_id="8"/><end node_id="2"/>'
    return {"</LinkList>": f'{link}<link_type name="{kind}"/></link></LinkList>'}


def test_the_later_dialect_imports(tmp_path):
    case = later(tmp_path)
    assert case.run()[0] == pytest.approx(300)
    assert case.vehicles("2", "3") == pytest.approx([258, 42])
    assert not case.notes


def test_od_demand_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="OD demand"):
        Case(tmp_path, "beats-od-demand", time_step="5s", end="0:10")


def test_capacity_drops_and_random_capacities_are_reported(tmp_path):
    notes = Case(tmp_path, "beats-capacity-drop", time_step="5s").notes
    assert all(fact in notes for fact in ("capacity drops", "b (11.1%)", "random diagrams"))


def test_one_unknown_split_is_the_remainder(tmp_path):
    case = Case(tmp_path, "beats-one-split", time_step="5s")
    assert case.vehicles("b", "c") == pytest.approx([0.9 * 525, 0.1 * 525])


def test_the_triangle_gives_the_jam_density(tmp_path):
    link = Case(tmp_path, "beats-three-parameters", time_step="5s").links["a"]
    assert link.jam_density / link.lanes * MILE == pytest.approx(150)


@pytest.mark.parametrize(
    "diagram",
    [
        *(DIAGRAM.replace(value, "") for value in DIAGRAM.split()),
        DIAGRAM.replace("free_flow", "critical"),
        DIAGRAM.replace("0.12", "NaN"),
    ],
)
def test_any_three_values_make_the_same_diagram(tmp_path, diagram):
    link = later(tmp_path, {DIAGRAM: diagram}).links["3"]
    values = link.capacity, link.free_flow_speed, link.wave_speed, link.jam_density
    assert values == pytest.approx((0.5, 25, 5, 0.12))


def test_a_link_with_no_diagram_gets_the_defaults_of_beats(tmp_path):
    case = later(tmp_path, {'link_id="3"': 'link_id="30"'})
    assert case.links["3"].capacity * 3600 == pytest.approx(2400)
    assert case.links["3"].jam_density * MILE == pytest.approx(160)
    assert "default capacity" in case.notes


@pytest.mark.parametrize(
    ("edits", "leaving", "note"),
    [
        (NO_UNITS, 42, "SI"),
        ({"0.8,0.9": "-1,NaN"}, 42, "remainder"),
        ({"0.2,0.1": ""}, 42, "remainder"),
        ({"0.8,0.9": "-1", "0.2,0.1": "-1"}, 100, "in proportion to capacity"),
        ({"0.8,0.9": "0.792,0.891", "0.2,0.1": "0.198,0.099"}, 42, "rescaled"),
        ({"0.8,0.9": "0.8,0", "0.2,0.1": "0.2,0"}, 24, "all zero"),
        ({MAIN: "", EXIT: ""} | demand(3, "0.1,0.2"), 90, "became shares"),
        ({MAIN: "", EXIT: ""} | demand(3, "0.1,0.9"), 210, "exceed the demand"),
        (demand(3, "0.1,0.2"), 42, "not sources"),
        ({'link_id_org="1"': 'link_id_org="1" knob="0.5"'}, 21, ""),
        ({'start_time="0"': 'start_time="25200"'}, 42, ""),
        ({'"1" start_time="0"': '"1" start_time="300"'}, 30, ""),
        ({'"2" start_time="0"': '"2" start_time="150"'}, 24 + 18 + 9 + 9, ""),
    ],
)
def test_the_vehicles_that_take_the_exit(tmp_path, edits, leaving, note):
    case = later(tmp_path, edits)
    assert case.vehicles("3") == pytest.approx([leaving])
    assert note in case.notes


def test_a_demand_is_zero_until_it_starts(tmp_path):
    case = later(tmp_path, joining("r", "On-Ramp") | demand("r", "0.1", 'start_time="300"'))
    assert case.links["r"].inflow.per_step(300, 2).tolist() == pytest.approx([0, 0.1])


def test_the_link_that_the_file_calls_a_ramp_gets_the_meter_even_if_it_is_busier(tmp_path):
    case = later(tmp_path, joining("r", "On-Ramp") | demand("r", "0.7,0.7"))
    assert [each.link for each in case.scenario.actuators] == ["r"]


def test_each_vehicle_type_weighs_on_the_splits_by_its_demand(tmp_path):
    trucks = '<demand vehicle_type_id="2">0.1,0</demand></demandProfile>'
    all_leave = EXIT.replace('type_id="1">0.2,0.1', 'type_id="2">1')
    case = later(tmp_path, {"</demandProfile>": trucks, EXIT: EXIT + all_leave})
    assert case.vehicles("1", "2", "3") == pytest.approx([330, 258, 72])
    assert "2 vehicle types" in case.notes


def test_colons_separate_vehicle_types_in_the_order_of_their_set(tmp_path):
    car, truck = '<vehicle_type name="car"/>', '<vehicle_type name="truck" weight="2"/>'
    edits = {
        "</settings>": f"<VehicleTypes>{car}{truck}</VehicleTypes></settings>",
        "<DemandProfileSet>": "<DemandProfileSet>"
        f"<VehicleTypeOrder>{truck}{car}</VehicleTypeOrder>",
        "3000,3300": "120:1200,240:2400",
        ">0.1<": ">0.1:0.5<",
    }
    case = Case(tmp_path, "beats-one-split", {"road.xml": edits}, time_step="5s")
    assert case.vehicles("a", "c") == pytest.approx([330, 0.1 * 300 + 0.5 * 30])
    assert "sizes of the vehicle types" in case.notes


@pytest.mark.parametrize(
    ("edits", "note"),
    [
        (
            added('<InitialDensitySet><density link_id="2">0.01</density></InitialDensitySet>'),
            ": 2",
        ),
        (added('<ControllerSet><controller enabled="true"/></ControllerSet>'), "controllers"),
        (added("<ActuatorSet><actuator/></ActuatorSet>"), "actuators"),
        (added("<RouteSet><route/></RouteSet>"), "<RouteSet>"),
        (added('<EventSet><event enabled="false"><parameters/></event></EventSet>'), ""),
        (added('<X><capacityProfile link_id="3">9</capacityProfile></X>'), "<X>"),
        ({'lanes="1"': 'lanes="1" priority="2"'}, "merge priorities"),
        ({'lanes="1"': 'lanes="1" speed_limit="20"'}, "speed limits"),
        ({DIAGRAM: f'{DIAGRAM} critical_speed="20"'}, "critical_speed"),
        ({'node_id="2" start': 'variance="0.1" node_id="2" start'}, "random split ratios"),
    ],
)
def test_what_is_left_out_is_reported(tmp_path, edits, note):
    case = later(tmp_path, edits)
    assert case.vehicles("1") == pytest.approx([300])
    assert note in case.notes


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        (NO_UNITS | {'speed="25"': 'speed="60"'}, "states no units"),
        ({MAIN: "", EXIT: ""}, "node 2 has no split ratios"),
        ({'link_out="3"': 'link_out="7"'}, "no such turn"),
        (demand(7, "0.1"), "unknown links: 7"),
        (demand(1, "0.1"), "given twice"),
        ({f"{DIAGRAM}/>": f'{DIAGRAM}/><fundamentalDiagram capacity="0.2"/>'}, "over time"),
        (
            added('<EventSet><event type="link_lanes"><parameters/></event></EventSet>'),
            "link_lanes",
        ),
        (added("<SignalSet><signal><phase/></signal></SignalSet>"), "signals"),
        (added("<X><weavingfactors>1.5</weavingfactors></X>"), "weaving"),
        (added('<X><capacityProfile link_id="3">0.1</capacityProfile></X>'), "capacity profiles"),
    ],
)
def test_what_would_give_another_road_is_refused(tmp_path, edits, message):
    with pytest.raises(InputError, match=message):
        later(tmp_path, edits)


def test_traffic_may_circle_in_a_loop(tmp_path):
    # Link r returns link 3's traffic to the fork, where half of it takes link 3 again.
    again = '<splitratio link_in="r" link_out="3" vehicle_type_id="1">0.5</splitratio>'
    edits = joining("r", "Street") | {'node_id="8"': 'node_id="4"', EXIT: EXIT + again}
    assert later(tmp_path, edits).vehicles("2", "3") == pytest.approx([300, 84])
