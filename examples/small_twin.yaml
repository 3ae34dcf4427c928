# A bench small enough for thousands of draws in minutes: see predict_cross.py.
extends: realistic
name: small-twin
optics:
  samples_per_actuator: 3
  occulter: {width_m: 120.0e-6}
hole:
  x_lambda_over_d: [3.0, 5.0]
  y_lambda_over_d: [3.0, 5.0]
mirror: {actuators_across: 16, pitch_m: 1208.75e-6, dead_actuators: [], sign: 1}
camera: {shape: [56, 64], pixels_per_lambda_over_d: 3}
simulation:
  laser: {full_power_w: 3.0e-4}
  camera: {star_offset_pixels: [0, 0], plate_scale_factor: 1}
