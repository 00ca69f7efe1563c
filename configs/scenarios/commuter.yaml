# Made up: a morning peak on 12 km with six metered ramps, and two bottlenecks whose capacity differs
# from day to day. It is seen through detectors that are noisy, late and sometimes dark.
format: 1
name: commuter
description: "Made up: six metered ramps, seen through imperfect detectors"
time_step: 10 s
duration: 100 min
control_interval: 30 s
link_defaults:
  lanes: 3
  free_flow_speed: 100 km/h
  wave_speed: 20 km/h
  lane_capacity: 2000 veh/h
  lane_jam_density: 135 veh/km
links:
  - {id: entry, from: west, to: n0, length: 300 m}
  - {id: main1, from: n0, to: x1, length: 1.4 km}
  - {id: off1, from: x1, to: exit1, <<: &off {length: 250 m, lanes: 1, free_flow_speed: 70 km/h}}
  - {id: gap1, from: x1, to: m1, length: 300 m}
  - {id: on1, from: town1, to: m1, storage: 100,
     <<: &on {length: 400 m, lanes: 2, lane_capacity: 900 veh/h, free_flow_speed: 60 km/h}}
  - {id: main2, from: m1, to: x2, length: 1.4 km}
  - {id: off2, from: x2, to: exit2, <<: *off}
  - {id: gap2, from: x2, to: m2, length: 300 m}
  - {id: on2, from: town2, to: m2, storage: 80, <<: *on}
  - {id: main3, from: m2, to: x3, length: 1.15 km}
  - {id: off3, from: x3, to: exit3, <<: *off}
  - {id: gap3, from: x3, to: m3, length: 300 m}
  - {id: on3, from: town3, to: m3, storage: 200, <<: *on}
  - {id: merge3, from: m3, to: d3, length: 400 m, lanes: 4}
  - {id: main4, from: d3, to: x4, length: 1.4 km, capacity_drop: 0.14}
  - {id: off4, from: x4, to: exit4, <<: *off}
  - {id: gap4, from: x4, to: m4, length: 300 m}
  - {id: on4, from: town4, to: m4, storage: 130, <<: *on}
  - {id: main5, from: m4, to: x5, length: 1.15 km}
  - {id: off5, from: x5, to: exit5, <<: *off}
  - {id: gap5, from: x5, to: m5, length: 300 m}
  - {id: on5, from: town5, to: m5, storage: 90, <<: *on}
  - {id: main6, from: m5, to: x6, length: 850 m}
  - {id: off6, from: x6, to: exit6, <<: *off}
  - {id: gap6, from: x6, to: m6, length: 300 m}
  - {id: on6, from: town6, to: m6, storage: 180, <<: *on}
  - {id: merge6, from: m6, to: d6, length: 400 m, lanes: 4}
  - {id: last, from: d6, to: east, length: 900 m, capacity_drop: 0.16}
inflows:
  entry: {unit: veh/h, every: 10 min, values: [3900, 4700, 5100, 5100, 4700, 4100, 3500, 2750, 2250, 2000]}
  on1: {unit: veh/h, every: 10 min, values: [560, 680, 750, 750, 710, 640, 530, 410, 340, 300]}
  on2: {unit: veh/h, every: 10 min, values: [530, 630, 700, 700, 670, 600, 490, 390, 320, 280]}
  on3: {unit: veh/h, every: 10 min, values: [1000, 1250, 1450, 1450, 1250, 1050, 880, 690, 560, 500]}
  on4: {unit: veh/h, every: 10 min, values: [480, 600, 720, 800, 800, 720, 600, 460, 360, 320]}
  on5: {unit: veh/h, every: 10 min, values: [450, 560, 680, 750, 750, 680, 560, 430, 340, 300]}
  on6: {unit: veh/h, every: 10 min, values: [660, 830, 990, 1100, 1100, 990, 830, 630, 500, 440]}
turning_ratios:
  main1: {off1: 0.08, gap1: 0.92}
  main2: {off2: 0.1, gap2: 0.9}
  main3: {off3: 0.12, gap3: 0.88}
  main4: {off4: 0.17, gap4: 0.83}
  main5: {off5: 0.1, gap5: 0.9}
  main6: {off6: 0.12, gap6: 0.88}
initial_vehicles:
  {entry: 11, main1: 52, gap1: 10, main2: 56, gap2: 11, main3: 47, gap3: 11, merge3: 18, main4: 63,
   gap4: 11, main5: 49, gap5: 11, main6: 36, gap6: 11, merge6: 18, last: 40}
actuators:
  - {meter: on1, min_rate: 240 veh/h}
  - {meter: on2, min_rate: 240 veh/h}
  - {meter: on3, min_rate: 240 veh/h}
  - {meter: on4, min_rate: 240 veh/h}
  - {meter: on5, min_rate: 240 veh/h}
  - {meter: on6, min_rate: 240 veh/h}
detectors:
  links: [main1, main2, main3, merge3, main4, main5, main6, merge6, last,
          on1, on2, on3, on4, on5, on6]
  noise: 0.05
perturbation:
  scale: [0.9, 1.08]
  shift: [-10 min, 5 min]
  noise: 0.1
  mainline_capacity: [0.95, 1.05]
  splits: 0.1
  dropout: 0.05
  latency: 30 s
