# Made up: two freeways join on their way to a city, and each of four bottlenecks has a slower way
# around it. No exit lies between a fork and the place where its ways meet again, and the exits'
# shares never change. So advice decides how traffic gets there, and not where it leaves.
format: 1
name: region
description: "Made up: a network with routing advice, meters and incidents"
time_step: 10 s
duration: 90 min
control_interval: 60 s
link_defaults:
  lanes: 3
  free_flow_speed: 100 km/h
  wave_speed: 20 km/h
  lane_capacity: 2000 veh/h
  lane_jam_density: 135 veh/km
links:
  # The freeway from the west.
  - {id: west, from: west, to: w0, length: 300 m, lanes: 2}
  - {id: west1, from: w0, to: fork1, length: 1.4 km, lanes: 2}
  - {id: west2, from: fork1, to: w2, length: 1.7 km, lanes: 2}
  - {id: on1, from: town1, to: w2, storage: 70,
     <<: &on {length: 400 m, lanes: 2, lane_capacity: 900 veh/h, free_flow_speed: 60 km/h}}
  - {id: merge1, from: w2, to: w3, length: 400 m}
  - {id: hill, from: w3, to: w4, length: 1.15 km, lanes: 2, capacity_drop: 0.1}
  - {id: valley, from: fork1, to: w4, length: 3.7 km,
     <<: &arterial {lanes: 1, free_flow_speed: 70 km/h, lane_capacity: 1400 veh/h}}
  - {id: west3, from: w4, to: w5, length: 850 m}
  - {id: off1, from: w5, to: exit1, <<: &off {length: 250 m, lanes: 1, free_flow_speed: 70 km/h}}
  - {id: west4, from: w5, to: junction, length: 850 m, lanes: 2}
  # The freeway from the south.
  - {id: south, from: south, to: s0, length: 300 m, lanes: 2}
  - {id: south1, from: s0, to: fork2, length: 1.15 km, lanes: 2}
  - {id: south2, from: fork2, to: s2, length: 1.4 km, lanes: 2}
  - {id: on2, from: town2, to: s2, storage: 60, <<: *on}
  - {id: merge2, from: s2, to: s3, length: 400 m}
  - {id: works, from: s3, to: s4, length: 900 m, lanes: 2, free_flow_speed: 80 km/h,
     lane_capacity: 1600 veh/h, capacity_drop: 0.12}
  - {id: old-road, from: fork2, to: s4, length: 3.3 km, <<: *arterial}
  - {id: south3, from: s4, to: s5, length: 850 m, lanes: 2}
  - {id: off2, from: s5, to: exit2, <<: *off}
  - {id: south4, from: s5, to: junction, length: 600 m, lanes: 2}
  # The freeway to the city.
  - {id: trunk1, from: junction, to: fork3, length: 1.15 km, lanes: 4}
  - {id: trunk2, from: fork3, to: t2, length: 1.15 km}
  - {id: on3, from: town3, to: t2, storage: 60, <<: *on}
  - {id: trunk3, from: t2, to: t3, length: 850 m, lanes: 4}
  - {id: on4, from: town4, to: t3, storage: 70, <<: *on}
  - {id: merge4, from: t3, to: t4, length: 400 m, lanes: 4}
  - {id: bridge, from: t4, to: t5, length: 1.15 km, capacity_drop: 0.1}
  - {id: ring, from: fork3, to: t5, length: 5 km, lanes: 1, free_flow_speed: 80 km/h,
     lane_capacity: 1800 veh/h}
  - {id: trunk4, from: t5, to: t6, length: 850 m, lanes: 4}
  - {id: off3, from: t6, to: exit3, <<: *off, lanes: 2}
  - {id: trunk5, from: t6, to: fork4, length: 850 m}
  - {id: trunk6, from: fork4, to: t8, length: 1.4 km}
  - {id: on5, from: town5, to: t8, storage: 80, <<: *on}
  - {id: merge5, from: t8, to: t9, length: 400 m, lanes: 4}
  - {id: underpass, from: t9, to: t10, length: 900 m, free_flow_speed: 80 km/h,
     lane_capacity: 1800 veh/h, capacity_drop: 0.1}
  - {id: avenue, from: fork4, to: t10, length: 3 km, <<: *arterial}
  - {id: city, from: t10, to: city, length: 600 m, lanes: 4}
coordinates:
  {west: [0, 1100], w0: [300, 1100], fork1: [1700, 1100], w2: [3200, 1900], w3: [3700, 1900],
   w4: [4950, 1100], w5: [5800, 1100], town1: [2700, 2600], exit1: [6200, 1800],
   south: [500, -1100], s0: [800, -1100], fork2: [1950, -1100], s2: [3300, -1900],
   s3: [3800, -1900], s4: [4950, -1100], s5: [5800, -1100], town2: [2800, -2600],
   exit2: [6200, -1800], junction: [6600, 0], fork3: [7750, 0], t2: [8700, -900], t3: [9550, -900],
   t4: [10050, -900], t5: [11100, 0], t6: [11950, 0], fork4: [12800, 0], t8: [14000, -900],
   t9: [14500, -900], t10: [15400, 0], city: [16100, 0], town3: [8200, -1600],
   town4: [9050, -1700], town5: [13500, -1600], exit3: [12350, 700]}
inflows:
  west: {unit: veh/h, every: 10 min, values: [2900, 3400, 3600, 3500, 3100, 2500, 1900, 1500, 1300]}
  south: {unit: veh/h, every: 10 min, values: [2300, 2700, 2900, 2800, 2500, 2000, 1500, 1200, 1000]}
  on1: {unit: veh/h, every: 10 min, values: [800, 1000, 1150, 1100, 950, 750, 600, 450, 400]}
  on2: {unit: veh/h, every: 10 min, values: [650, 800, 900, 900, 750, 600, 450, 350, 300]}
  on3: {unit: veh/h, every: 10 min, values: [450, 600, 700, 700, 650, 550, 400, 300, 250]}
  on4: {unit: veh/h, every: 10 min, values: [550, 700, 850, 850, 800, 650, 500, 400, 300]}
  on5: {unit: veh/h, every: 10 min, values: [700, 900, 1050, 1100, 1000, 850, 650, 500, 400]}
turning_ratios:
  west1: {west2: 0.85, valley: 0.15}
  west3: {off1: 0.25, west4: 0.75}
  south1: {south2: 0.85, old-road: 0.15}
  south3: {off2: 0.3, south4: 0.7}
  trunk1: {trunk2: 0.88, ring: 0.12}
  trunk4: {off3: 0.3, trunk5: 0.7}
  trunk5: {trunk6: 0.9, avenue: 0.1}
initial_vehicles:
  {west: 8, west1: 40, west2: 42, merge1: 13, hill: 37, valley: 23, west3: 31, west4: 24, south: 6,
   south1: 26, south2: 27, merge2: 10, works: 29, old-road: 16, south3: 25, south4: 12, trunk1: 56,
   trunk2: 49, trunk3: 40, merge4: 21, bridge: 60, ring: 36, trunk4: 49, trunk5: 35, trunk6: 51,
   merge5: 17, underpass: 49, avenue: 17, city: 29}
actuators:
  - {meter: on1, min_rate: 240 veh/h}
  - {meter: on2, min_rate: 240 veh/h}
  - {meter: on3, min_rate: 240 veh/h}
  - {meter: on4, min_rate: 240 veh/h}
  - {meter: on5, min_rate: 240 veh/h}
  - {junction: fork1, compliance: 0.15}
  - {junction: fork2, compliance: 0.15}
  - {junction: fork3, compliance: 0.15}
  - {junction: fork4, compliance: 0.15}
incidents:
  links: [hill, works, bridge, underpass, ring]
  loss: [0.3, 0.5]
  duration: [15 min, 30 min]
perturbation:
  scale: [0.93, 1.07]
  noise: 0.1
  mainline_capacity: [0.935, 1.065]
