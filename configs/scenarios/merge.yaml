# Made up, with ordinary freeway parameters. A metered ramp joins three lanes. Where its
# acceleration lane ends, a queue costs a tenth of the capacity.
format: 1
name: merge
description: "Made up: one metered ramp before a bottleneck with a capacity drop"
time_step: 10 s
duration: 75 min
control_interval: 30 s
link_defaults:
  lanes: 3
  free_flow_speed: 100 km/h
  wave_speed: 20 km/h
  lane_capacity: 2000 veh/h
  lane_jam_density: 120 veh/km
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
