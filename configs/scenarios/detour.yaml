# Made up, with ordinary parameters. A freeway has two bottlenecks, each with a slower way around,
# and every episode has an incident on one of these four. Signs advise drivers at both forks.
format: 1
name: detour
description: "Made up: parallel routes to one destination, with random incidents"
time_step: 10 s
duration: 90 min
control_interval: 60 s
link_defaults:
  lanes: 2
  free_flow_speed: 100 km/h
  wave_speed: 20 km/h
  lane_capacity: 2000 veh/h
  lane_jam_density: 120 veh/km
links:
  - {id: entry, from: west, to: a, length: 300 m, lanes: 3}
  - {id: approach, from: a, to: fork1, length: 1.2 km, lanes: 3}
  - {id: freeway1, from: fork1, to: b, length: 2 km, lanes: 3}
  - {id: tunnel, from: b, to: join1, length: 1.2 km, capacity_drop: 0.1}
  - {id: arterial, from: fork1, to: join1, length: 3.6 km, free_flow_speed: 70 km/h,
     lane_capacity: 1000 veh/h}
  - {id: middle, from: join1, to: fork2, length: 1.2 km, lanes: 3}
  - {id: freeway2, from: fork2, to: c, length: 1.7 km, lanes: 3}
  - {id: bridge, from: c, to: join2, length: 900 m, capacity_drop: 0.1}
  - {id: bypass, from: fork2, to: join2, length: 4 km, free_flow_speed: 80 km/h, lanes: 1,
     lane_capacity: 1800 veh/h}
  - {id: exit, from: join2, to: east, length: 600 m, lanes: 3}
inflows:
  entry: {unit: veh/h, every: 10 min, values: [3400, 4200, 4700, 4800, 4500, 3900, 3200, 2600, 2200]}
turning_ratios:
  approach: {freeway1: 0.9, arterial: 0.1}
  middle: {freeway2: 0.9, bypass: 0.1}
initial_vehicles:
  {entry: 10, approach: 40, freeway1: 61, tunnel: 37, arterial: 17, middle: 40, freeway2: 52,
   bridge: 28, bypass: 17, exit: 20}
actuators:
  - {junction: fork1, compliance: 0.6}
  - {junction: fork2, compliance: 0.6}
incidents:
  links: [tunnel, bridge, arterial, bypass]
  loss: [0.3, 0.6]
  duration: [10 min, 20 min]
