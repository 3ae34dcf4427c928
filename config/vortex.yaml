# A charge-6 scalar vortex behind a clear round pupil, with the faults of `realistic`.
extends: realistic
name: vortex

optics:
  aperture: {shape: circle, width_m: 9.3e-3}
  train:
    to_mask:
      - {kind: parabola, focal_length_m: 0.45, off_axis_angle_deg: 15}
      - {kind: flat, off_axis_angle_deg: 10}
    to_stop:
      - {kind: parabola, focal_length_m: 0.45, off_axis_angle_deg: -15}
    to_camera:
      - {kind: flat, off_axis_angle_deg: 12, fold: y}
      - {kind: parabola, focal_length_m: 0.3, off_axis_angle_deg: 15}
  focal_mask: {kind: vortex, charge: 6}
  lyot_stop: {shape: circle, width_m: 8.4e-3, edge_m: 0}

hole:
  shape: half-annulus
  radius_lambda_over_d: [3.5, 7.5]
  x_lambda_over_d: null
  y_lambda_over_d: null

mirror:
  actuators_across: 34
  pitch_m: 300.0e-6
  influence: gaussian

camera:
  shape: [128, 128]
  pixels_per_lambda_over_d: 3

simulation:
  masks: {occulter_offset_lambda_over_d: 0.05, lyot_offset_widths: 0.005}
  companion: {x_lambda_over_d: 5.0, y_lambda_over_d: 2.0}
