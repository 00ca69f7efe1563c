# Made up: the road of `corridor`, whose capacities, speed and exits' shares differ from day to day.
# It is seen through a detector on each on-ramp, after each merge and in the first bottleneck and the
# last. Its jam density is higher, so that the diagram can carry more than the nominal capacity.
# docs/uncertainty.md gives the source of each range.
format: 1
name: corridor-uncertain
description: "Made up: eight metered ramps, hidden capacity, faulty detectors"
time_step: 10 s
duration: 2 h
control_interval: 30 s
link_defaults:
  lanes: 3
  free_flow_speed: 100 km/h
  wave_speed: 20 km/h
  lane_capacity: 2000 veh/h
  lane_jam_density: 135 veh/km
links:
  - {id: entry, from: west, to: n0, length: 300 m}
  - {id: main1, from: n0, to: x1, length: 1.7 km}
  - {id: off1, from: x1, to: exit1, <<: &off {length: 250 m, lanes: 1, free_flow_speed: 70 km/h}}
  - {id: gap1, from: x1, to: m1, length: 300 m}
  - {id: on1, from: town1, to: m1, storage: 60,
     <<: &on {length: 400 m, lanes: 2, lane_capacity: 900 veh/h, free_flow_speed: 60 km/h}}
  - {id: main2, from: m1, to: x2, length: 1.7 km}
  - {id: off2, from: x2, to: exit2, <<: *off}
  - {id: gap2, from: x2, to: m2, length: 300 m}
  - {id: on2, from: town2, to: m2, storage: 80, <<: *on}
  - {id: main3, from: m2, to: x3, length: 1.4 km}
  - {id: off3, from: x3, to: exit3, <<: *off}
  - {id: gap3, from: x3, to: m3, length: 300 m}
  - {id: on3, from: town3, to: m3, storage: 60, <<: *on}
  - {id: main4, from: m3, to: x4, length: 1.15 km}
  - {id: off4, from: x4, to: exit4, <<: *off}
  - {id: gap4, from: x4, to: m4, length: 300 m}
  - {id: on4, from: town4, to: m4, storage: 80, <<: *on}
  - {id: merge4, from: m4, to: d4, length: 400 m, lanes: 4}
  - {id: main5, from: d4, to: x5, length: 1.15 km, capacity_drop: 0.1}
  - {id: off5, from: x5, to: exit5, <<: *off}
  - {id: gap5, from: x5, to: m5, length: 300 m}
  - {id: on5, from: town5, to: m5, storage: 50, <<: *on}
  - {id: main6, from: m5, to: x6, length: 1.7 km}
  - {id: off6, from: x6, to: exit6, <<: *off}
  - {id: gap6, from: x6, to: m6, length: 300 m}
  - {id: on6, from: town6, to: m6, storage: 70, <<: *on}
  - {id: main7, from: m6, to: x7, length: 0.85 km}
  - {id: off7, from: x7, to: exit7, <<: *off}
  - {id: gap7, from: x7, to: m7, length: 300 m}
  - {id: on7, from: town7, to: m7, storage: 60, <<: *on}
  - {id: main8, from: m7, to: x8, length: 0.85 km}
  - {id: off8, from: x8, to: exit8, <<: *off}
  - {id: gap8, from: x8, to: m8, length: 300 m}
  - {id: on8, from: town8, to: m8, storage: 80, <<: *on}
  - {id: merge8, from: m8, to: d8, length: 400 m, lanes: 4}
  - {id: last, from: d8, to: east, length: 900 m, capacity_drop: 0.1}
inflows:
  entry: {unit: veh/h, every: 10 min, values: [3070, 3660, 4260, 4700, 4950, 4950, 4850, 4550, 4060, 3460, 2870, 2480]}
  on1: {unit: veh/h, every: 10 min, values: [430, 520, 600, 660, 700, 700, 690, 640, 570, 490, 410, 350]}
  on2: {unit: veh/h, every: 10 min, values: [460, 560, 640, 710, 750, 750, 740, 690, 620, 520, 430, 380]}
  on3: {unit: veh/h, every: 10 min, values: [500, 590, 690, 760, 800, 800, 780, 740, 660, 560, 460, 400]}
  on4: {unit: veh/h, every: 10 min, values: [740, 890, 1030, 1140, 1200, 1200, 1180, 1100, 980, 840, 700, 600]}
  on5: {unit: veh/h, every: 10 min, values: [370, 440, 520, 570, 600, 600, 590, 550, 490, 420, 350, 300]}
  on6: {unit: veh/h, every: 10 min, values: [460, 560, 640, 710, 750, 750, 740, 690, 620, 520, 430, 380]}
  on7: {unit: veh/h, every: 10 min, values: [560, 670, 770, 860, 900, 900, 880, 830, 740, 630, 520, 450]}
  on8: {unit: veh/h, every: 10 min, values: [650, 780, 900, 1000, 1050, 1050, 1030, 970, 860, 740, 610, 520]}
turning_ratios:
  main1: {off1: 0.09, gap1: 0.91}
  main2: {off2: 0.1, gap2: 0.9}
  main3: {off3: 0.11, gap3: 0.89}
  main4: {off4: 0.1, gap4: 0.9}
  main5: {off5: 0.17, gap5: 0.83}
  main6: {off6: 0.1, gap6: 0.9}
  main7: {off7: 0.11, gap7: 0.89}
  main8: {off8: 0.1, gap8: 0.9}
initial_vehicles:
  {entry: 9, main1: 52, gap1: 9, main2: 55, gap2: 9, main3: 39, gap3: 9, main4: 40, gap4: 9,
   main5: 43, gap5: 9, main6: 49, gap6: 9, main7: 31, gap7: 9, main8: 32, gap8: 9}
actuators:
  - {meter: on1, min_rate: 240 veh/h}
  - {meter: on2, min_rate: 240 veh/h}
  - {meter: on3, min_rate: 240 veh/h}
  - {meter: on4, min_rate: 240 veh/h}
  - {meter: on5, min_rate: 240 veh/h}
  - {meter: on6, min_rate: 240 veh/h}
  - {meter: on7, min_rate: 240 veh/h}
  - {meter: on8, min_rate: 240 veh/h}
detectors:
  links: [main1, main2, main3, main4, merge4, main5, main6, main7, main8, merge8, last,
          on1, on2, on3, on4, on5, on6, on7, on8]
  noise: 0.05
perturbation:
  noise: 0.1
  capacity: [0.935, 1.065]
  capacity_spread: 0.02
  speed: [0.95, 1]
  splits: 0.1
  dropout: 0.1
  latency: 30 s
