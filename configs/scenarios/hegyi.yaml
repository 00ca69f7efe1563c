# Hegyi's benchmark: 6 km of two lanes, with a metered ramp and two speed limit signs. The values are
# those of the examples in sym-metanet (Filippo Airaldi), which follow chapter 6 of Hegyi's thesis
# (2004). It is made for simulator="metanet". The Cell Transmission Model has the same speed,
# capacity and jam density here, but no capacity drop.
format: 1
name: hegyi
description: "Hegyi's benchmark for METANET: 6 km with one meter and two signs"
time_step: 10 s
duration: 150 min
control_interval: 60 s
link_defaults:
  length: 1 km
  lanes: 2
  free_flow_speed: 102 km/h
  wave_speed: 12.5 km/h
  lane_capacity: 2000 veh/h
  lane_jam_density: 180 veh/km
  metanet:
    segment_length: 1 km
    critical_density: 33.5 veh/km
    jam_density: 180 veh/km
    exponent: 1.867
    relaxation_time: 18 s
    anticipation: 60 km2/h
    density_offset: 40 veh/km
    merging: 0.0122
    noncompliance: 0.1
links:
  - {id: entry, from: origin, to: n0, length: 250 m}
  - {id: s1, from: n0, to: n1, metanet: {initial_speed: 80 km/h}}
  - {id: s2, from: n1, to: n2, metanet: {initial_speed: 80 km/h}}
  - {id: s3, from: n2, to: n3, metanet: {initial_speed: 78 km/h}}
  - {id: s4, from: n3, to: n4, metanet: {initial_speed: 72.5 km/h}}
  # The published limit of 100 queued vehicles is hard, so its penalty here is steep.
  - {id: ramp, from: town, to: n4, length: 250 m, lanes: 1, storage: 100, overflow_weight: 100}
  - {id: s5, from: n4, to: n5, metanet: {initial_speed: 66 km/h}}
  - {id: s6, from: n5, to: destination, metanet: {initial_speed: 62 km/h}}
# The entry has 3,500 veh/h until 2 h, and 1,000 from 2.25 h. The ramp has 500, and 1,500 from 0.15 h
# to 0.35 h, which is over by 0.5 h. Between those times the demands are linear.
inflows:
  entry: {file: hegyi-inflows.csv, column: entry, unit: veh/h, every: 10 s}
  ramp: {file: hegyi-inflows.csv, column: ramp, unit: veh/h, every: 10 s}
initial_vehicles: {s1: 44, s2: 44, s3: 45, s4: 48, s5: 60, s6: 64}
actuators:
  - {meter: ramp}
  - {speed_limit: s3, min_speed: 20 km/h}
  - {speed_limit: s4, min_speed: 20 km/h}
