"""TNTP's placeholders, tolls and separators."""

import pytest
from network_cases import Case

from ctm_gym import InputError

KM = {"length_unit": "km", "time_unit": "min", "period": "1h", "time_step": "30s"}
MILES = KM | {"length_unit": "mi", "time_step": "5s"}


def test_a_capacity_of_one_is_recovered_from_b(tmp_path):
    case = Case(tmp_path, "tntp-capacity-one", **KM)
    assert case.links["3-4"].capacity * 3600 == pytest.approx(2000)
    # Each trip takes 4 minutes, and a step on each of two connectors.
    assert case.run() == pytest.approx((600, 50), rel=1e-3)


def test_a_link_with_a_constant_time_has_room_for_its_trips(tmp_path):
    case = Case(tmp_path, "tntp-capacity-one", **KM, demand_scale=10, profile=[1, 3])
    assert min(case.links[name].capacity for name in ("1-3", "4-2", "to 2")) * 3600 > 9000


def test_placeholders_that_b_does_not_explain_are_refused(tmp_path):
    with pytest.raises(InputError, match="placeholders"):
        Case(tmp_path, "tntp-near-zero-time", {"Tiny_net.tntp": {"1800": "1"}}, **KM)


def test_a_time_near_zero_is_like_zero(tmp_path):
    zero = Case(tmp_path, "tntp-near-zero-time", {"Tiny_net.tntp": {"0.0000001": "0"}}, **KM)
    case = Case(tmp_path, "tntp-near-zero-time", **KM)
    assert case.scenario == zero.scenario
    assert case.links["1-3"].length == pytest.approx(30 * 50 / 3.6)


@pytest.mark.parametrize(
    ("edits", "direct", "note"),
    [
        ({}, 0, "0.02 × toll"),  # 4 + 10 minutes against 5
        ({"<TOLL FACTOR> 0.02\n": ""}, 1000, "no <TOLL FACTOR>: 1-3"),
        ({"500": "0", "1800\t4": "1800\t40"}, 0, "0.04 × length"),  # 4 + 1.6 against 5 + 0.16
        ({"speed toll": "speed lanes"}, 1000, "not used: lanes"),
        ({"4\t0\t500": "4\t30\t0"}, 1000, "state a speed"),
    ],
)
def test_tolls_and_lengths_weigh_on_the_choice_of_route(tmp_path, edits, direct, note):
    case = Case(tmp_path, "tntp-toll", {"T_net.tntp": edits}, **MILES)
    assert case.vehicles("1-3", "1-2") == pytest.approx([direct, 1000 - direct], abs=1)
    assert note in case.notes


@pytest.mark.parametrize(
    "edits",
    [
        {},
        {"T_trips.tntp": {"3 , 1000.0;": "2,0; 3,1000.0;"}},
        {"T_trips.tntp": {"3 , ": "3.0 : "}},
        {"T_net.tntp": {"\t": ","}},
    ],
)
def test_commas_may_separate_values(tmp_path, edits):
    assert Case(tmp_path, "tntp-comma", edits, **MILES).vehicles("1-3") == pytest.approx([1000])


@pytest.mark.parametrize("entry", ["3 : 1,000;", "3 : 1000,0;", "3,1,000; 2,1,000;"])
def test_a_comma_inside_a_number_is_refused(tmp_path, entry):
    with pytest.raises(InputError, match="line 5"):
        Case(tmp_path, "tntp-comma", {"T_trips.tntp": {"3 , 1000.0;": entry}}, **MILES)


def test_a_curve_that_overflows_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"B .*1000 and power .*500"):
        Case(tmp_path, "tntp-power", **MILES)
