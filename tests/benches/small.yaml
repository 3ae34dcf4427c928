# The paper's bench with a quarter of the actuators and a hole of 49 pixels, so that tests are quick.
extends: paper
name: small
optics:
  samples_per_actuator: 3
  occulter: {width_m: 120.0e-6}
hole:
  x_lambda_over_d: [3.0, 5.0]
  y_lambda_over_d: [3.0, 5.0]
mirror:
  actuators_across: 16
  pitch_m: 1208.75e-6
camera:
  shape: [48, 56]
  pixels_per_lambda_over_d: 3
