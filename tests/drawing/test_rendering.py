import copy

import gymnasium
import matplotlib
import numpy as np
import pytest
from gymnasium.wrappers import RecordVideo
from roads import drive, random_road, road

from ctm_gym import CTMEnv, InputError, load_scenario
from ctm_gym.drawing.layout import layout


def redness(frame):
    return np.sum((frame[..., 0] > 150) & (frame[..., 2] < 80))


def test_a_jam_shows_red_and_drawing_leaves_the_episode_alone():
    env = CTMEnv("merge", render_mode="rgb_array")
    env.reset(seed=0)
    free = env.render()
    for _ in range(80):
        env.step([1])
    twin, jammed = copy.deepcopy(env), env.render()
    assert (jammed.dtype, jammed.shape) == (np.uint8, free.shape)
    assert redness(jammed) > redness(free) + 300
    assert np.array_equal(twin.render(), jammed)
    assert np.array_equal(twin.step([1])[0], env.step([1])[0])


@pytest.mark.parametrize("seed", range(20))
def test_links_that_meet_are_drawn_meeting(seed):
    scenario, places = load_scenario(random_road(seed)), {}
    for link, line in zip(scenario.links, layout(scenario), strict=True):
        for node, place in ((link.from_node, line[0]), (link.to_node, line[-1])):
            assert places.setdefault(node, place) == pytest.approx(place, abs=1e-6)


def test_coordinates_are_used_where_a_scenario_has_them():
    scenario = load_scenario(road(coordinates={"a": [0, 0], "b": [3, 4], "c": [3, 9]}))
    assert layout(scenario)[1][[0, -1]].tolist() == [[3, 4], [3, 9]]


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_record_video_writes_a_film(tmp_path):
    env = gymnasium.make("CTM-v0", scenario=road(duration="30 s"), render_mode="rgb_array")
    with RecordVideo(env, str(tmp_path / "films"), disable_logger=True) as recorded:
        drive(recorded)
    assert b"ftyp" in next(tmp_path.glob("films/*.mp4")).read_bytes()[:16]


def test_the_human_mode_says_so_when_there_is_no_screen(caplog):
    matplotlib.use("agg")
    with CTMEnv(road(), render_mode="human") as env:
        env.reset(seed=0)
    assert "no screen" in caplog.text
    with pytest.raises(InputError, match="unknown render mode"):
        CTMEnv(render_mode="ansi")
