# The small laboratory bench with a second mirror, and a hole all round the star.
extends: small-laboratory.yaml
name: small-all-round
hole:
  shape: annulus
  radius_lambda_over_d: [3.0, 5.0]
  x_lambda_over_d: null
  y_lambda_over_d: null
second_mirror:
  device: {backend: simulated}
  distance_m: 0.2
  actuators_across: 18
  pitch_m: 300.0e-6
  influence: gaussian
  max_stroke_m: 400.0e-9
  max_neighbour_difference_m: 300.0e-9
simulation:
  second_mirror:
    orientation: flip-x
    distance_factor: 1.04
    gain: 0.95
    gain_scatter: 0.03
    shift_pitches: 0.4
    rotation_deg: -0.4
    dac_bits: 16
    influence_coupling: 0.24
    influence_power: 1.5
    bias_deflection_m: 750.0e-9
