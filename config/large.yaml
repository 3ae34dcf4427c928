# The paper's bench with a 64 x 64 mirror and ten times the hole: 67 x 67 pixels.
extends: paper
name: large

mirror:
  actuators_across: 64
  pitch_m: 302.1875e-6

hole:
  x_lambda_over_d: [4.4, 17.6]
  y_lambda_over_d: [4.4, 17.6]

simulation:
  speckles: {dominant_contrast: 2.0e-6}
