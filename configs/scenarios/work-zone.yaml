# Made up: road works close one of three lanes, and a queue there costs 17% of the capacity. Two
# speed limits upstream are the only control. Traffic can speed up again between them and the
# works. docs/uncertainty.md gives the source of each figure.
format: 1
name: work-zone
description: "Made up: speed limits before a lane drop with hidden capacity"
time_step: 10 s
duration: 90 min
control_interval: 30 s
link_defaults:
  lanes: 3
  free_flow_speed: 100 km/h
  wave_speed: 20 km/h
  lane_capacity: 2000 veh/h
  lane_jam_density: 120 veh/km
links:
  - {id: entry, from: west, to: a, length: 300 m}
  - {id: approach, from: a, to: b, length: 2.3 km}
  - {id: warning, from: b, to: c, length: 600 m}
  - {id: control, from: c, to: d, length: 300 m}
  - {id: taper, from: d, to: e, length: 600 m}
  - {id: works, from: e, to: east, length: 900 m, lanes: 2, free_flow_speed: 80 km/h,
     lane_capacity: 1600 veh/h, capacity_drop: 0.17}
inflows:
  entry:
    unit: veh/h
    every: 5 min
    values: [2400, 2800, 3150, 3400, 3550, 3550, 3450, 3250, 3000, 2750, 2500, 2250, 2000, 1800]
initial_vehicles: {entry: 7, approach: 55, warning: 14, control: 7, taper: 14, works: 27}
actuators:
  - {speed_limit: warning, min_speed: 40 km/h}
  - {speed_limit: control, min_speed: 10 km/h}
perturbation:
  noise: 0.1
  capacity: [0.92, 1.08]
  speed: [0.95, 1]
