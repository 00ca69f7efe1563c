# Made up: a freeway and two ramps feed a tunnel, and a queue before it costs 15% of its capacity.
# At the peak, neither the meters nor the speed limits can hold back enough traffic on their own.
format: 1
name: tunnel
description: "Made up: a bottleneck that needs both meters and speed limits"
time_step: 10 s
duration: 90 min
control_interval: 60 s
link_defaults:
  lanes: 2
  free_flow_speed: 100 km/h
  wave_speed: 20 km/h
  lane_capacity: 2000 veh/h
  lane_jam_density: 135 veh/km
links:
  - {id: entry, from: west, to: a, length: 300 m, lanes: 3}
  - {id: approach, from: a, to: b, length: 1.4 km, lanes: 3}
  - {id: off, from: b, to: exit, length: 250 m, lanes: 1, free_flow_speed: 70 km/h}
  - {id: gap, from: b, to: c, length: 1.15 km}
  - {id: warning, from: c, to: d, length: 600 m}
  - {id: control, from: d, to: e, length: 300 m}
  - {id: run-up, from: e, to: f, length: 300 m}
  - {id: on1, from: town1, to: f, storage: 60,
     <<: &on {length: 400 m, lanes: 2, lane_capacity: 900 veh/h, free_flow_speed: 60 km/h}}
  - {id: weave, from: f, to: g, length: 300 m, lanes: 3}
  - {id: on2, from: town2, to: g, storage: 50, <<: *on}
  - {id: portal, from: g, to: h, length: 400 m, lanes: 3}
  - {id: tunnel, from: h, to: east, length: 1.2 km, free_flow_speed: 80 km/h,
     lane_capacity: 1950 veh/h, capacity_drop: 0.15}
inflows:
  entry: {unit: veh/h, every: 10 min, values: [3200, 3900, 4200, 3900, 3400, 2900, 2400, 2000, 1800]}
  on1: {unit: veh/h, every: 10 min, values: [500, 700, 800, 750, 600, 500, 400, 350, 300]}
  on2: {unit: veh/h, every: 10 min, values: [450, 600, 750, 750, 650, 500, 400, 350, 300]}
turning_ratios:
  approach: {off: 0.25, gap: 0.75}
initial_vehicles:
  {entry: 9, approach: 45, gap: 28, warning: 14, control: 7, run-up: 7, weave: 9, portal: 13, tunnel: 50}
actuators:
  - {meter: on1, min_rate: 400 veh/h}
  - {meter: on2, min_rate: 400 veh/h}
  - {speed_limit: warning, min_speed: 40 km/h}
  - {speed_limit: control, min_speed: 20 km/h}
perturbation:
  scale: [0.95, 1.05]
  noise: 0.1
  mainline_capacity: [0.935, 1.065]
