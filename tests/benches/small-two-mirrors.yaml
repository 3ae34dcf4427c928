# The small bench with a second mirror, of another size and with other limits.
extends: small.yaml
name: small-two-mirrors
mirror: {surface: face-sheet}
second_mirror:
  device: {backend: simulated}
  actuators_across: 18
  pitch_m: 1100.0e-6
  distance_m: 2.0
  max_stroke_m: 300.0e-9
  max_neighbour_difference_m: 200.0e-9
