"""Write examples/readings.csv: three mornings of a made-up road, as detectors would read them."""

from pathlib import Path

import numpy as np

from ctm_baselines import simulate
from ctm_gym.files import csv_text

DAYS = {"2024-05-20": 1.0, "2024-05-21": 1.03, "2024-05-22": 1.015}  # and each day's scale
PROFILE = np.array([0.6, 0.7, 0.85, 0.97, 1, 1, 0.95, 0.85, 0.72, 0.6, 0.55, 0.5])
PEAKS = {"entry": 4300, "first ramp": 700, "second ramp": 1100}  # veh/h
SECTIONS, LENGTH = 10, 0.6  # km

ramp = {"length": "300 m", "lanes": 1, "free_flow_speed": "60 km/h"}
links = [
    {"id": "entry", "from": "west", "to": "0"},
    {"id": "first ramp", "from": "village", "to": "4", **ramp},
    {"id": "second ramp", "from": "town", "to": "7", **ramp},
    *({"id": f"{401 + k}", "from": f"{k}", "to": f"{k + 1}"} for k in range(SECTIONS)),
]
links[3 + 7]["capacity_drop"] = 0.1
links[3 + 7]["lane_capacity"] = "1950 veh/h"
road = {
    "format": 1,
    "time_step": "10 s",
    "duration": "2 h",
    "link_defaults": {
        "length": f"{LENGTH} km",
        "lanes": 3,
        "free_flow_speed": "105 km/h",
        "wave_speed": "20 km/h",
        "lane_capacity": "2100 veh/h",
        "lane_jam_density": "130 veh/km",
    },
    "links": links,
    "inflows": {
        name: {"unit": "veh/h", "every": "10 min", "values": list(peak * PROFILE)}
        for name, peak in PEAKS.items()
    },
    "initial_vehicles": {link["id"]: 15 for link in links[3:]},
}

rows, random = [], np.random.default_rng(0)
for seed, (day, scale) in enumerate(DAYS.items()):
    cells = (
        simulate(road, seed=seed, perturbation={"scale": scale, "noise": 0.04})
        .to_dataframe()
        .dropna()
    )
    means = cells.groupby([cells.time // 300 * 5 + 390, "link"])[["flow", "density"]].mean()
    for (minute, station), (flow, density) in means.iterrows():
        errors, time = (
            1 + 0.015 * random.standard_normal(2),
            f"{day} {minute // 60:02.0f}:{minute % 60:02.0f}",
        )
        post = round(LENGTH * (int(station) - 400.5), 1)
        rows.append(
            [
                time,
                station,
                post,
                3,
                round(flow / 12 * errors[0]),
                round(flow / density * errors[1], 1),
            ]
        )
header = ["time", "station", "position (km)", "lanes", "flow (veh/5 min)", "speed (km/h)"]
text = "# Made up, by docs/scripts/made_up_readings.py\n" + csv_text(header, rows).replace("\r", "")
(Path(__file__).parents[2] / "examples/readings.csv").write_text(text, encoding="utf-8")
