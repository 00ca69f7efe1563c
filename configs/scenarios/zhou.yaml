# The road of Zhou, Ozbay, Kachroo and Zuo (2020): a metered ramp 4 km before a lane drop. The values
# are those of Kevin Riehl's replication of that study. Its two sources have no length there, and
# are one cell each here.
format: 1
name: zhou
description: "Zhou and others (2020): a ramp 4 km before a lane drop"
time_step: 15 s
duration: 100 min
link_defaults:
  lanes: 3
  free_flow_speed: 120 km/h
  wave_speed: 30 km/h
  lane_capacity: 2400 veh/h
  lane_jam_density: 100 veh/km
links:
  - {id: entry, from: origin, to: n0, length: 500 m}
  - {id: upstream, from: n0, to: merge, length: 1.5 km}
  - {id: ramp, from: town, to: merge, length: 500 m, lanes: 1}
  - {id: downstream, from: merge, to: drop, length: 4 km}
  - {id: bottleneck, from: drop, to: destination, length: 500 m, lanes: 2}
# The demands rise from 1,000 and 500 veh/h to 4,000 and 1,220 between 10 and 20 min, and fall again
# between 50 and 60 min.
inflows:
  entry: {file: zhou-inflows.csv, column: entry, unit: veh/h, every: 15 s}
  ramp: {file: zhou-inflows.csv, column: ramp, unit: veh/h, every: 15 s}
actuators:
  - {meter: ramp, min_rate: 200 veh/h, max_rate: 1200 veh/h}
