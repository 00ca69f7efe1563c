# Made up: the road of `merge`, whose capacity and speed differ from day to day. Its jam density is
# higher, so that the diagram can carry more than the nominal capacity. docs/uncertainty.md gives
# the source of each range.
format: 1
name: merge-uncertain
description: "Made up: a metered ramp, with hidden capacity and speed"
time_step: 10 s
duration: 75 min
control_interval: 30 s
link_defaults:
  lanes: 3
  free_flow_speed: 100 km/h
  wave_speed: 20 km/h
  lane_capacity: 2000 veh/h
  lane_jam_density: 135 veh/km
links:
  - {id: entry, from: west, to: a, length: 300 m}
  - {id: approach, from: a, to: b, length: 2.5 km}
  - {id: ramp, from: town, to: b, length: 500 m, lanes: 2, lane_capacity: 1000 veh/h,
     free_flow_speed: 60 km/h, storage: 120}
  - {id: merge_area, from: b, to: c, length: 400 m, lanes: 4}
  - {id: bottleneck, from: c, to: east, length: 900 m, capacity_drop: 0.1}
inflows:
  entry:
    unit: veh/h
    every: 5 min
    values: [3800, 4300, 4700, 4900, 5000, 5000, 4900, 4700, 4500, 4300, 4000, 3600, 3200, 2800]
  ramp:
    unit: veh/h
    every: 5 min
    values: [700, 900, 1100, 1250, 1300, 1300, 1250, 1100, 950, 800, 700, 600, 500]
initial_vehicles: {entry: 11, approach: 95, ramp: 6, merge_area: 18, bottleneck: 40}
actuators:
  - {meter: ramp, min_rate: 240 veh/h, max_rate: 2000 veh/h}
perturbation:
  noise: 0.1
  capacity: [0.925, 1.075]
  speed: [0.95, 1]
