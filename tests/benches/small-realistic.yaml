# Every fault of the realistic bench, at the size of small.yaml.
extends: realistic
name: small-realistic
optics:
  samples_per_actuator: 3
  occulter: {width_m: 120.0e-6}
hole:
  x_lambda_over_d: [3.0, 5.0]
  y_lambda_over_d: [3.0, 5.0]
mirror:
  actuators_across: 16
  pitch_m: 1208.75e-6
  dead_actuators: [[4, 11]]
camera:
  shape: [56, 64]
  pixels_per_lambda_over_d: 3
simulation:
  laser: {full_power_w: 3.0e-4}
  aberrations: {birefringence_rms: 1.0e-4}
  camera: {hot_pixel_fraction: 0.02}
  companion: {x_lambda_over_d: 3.8, y_lambda_over_d: 4.2}
