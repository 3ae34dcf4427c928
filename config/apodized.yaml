# An apodized Lyot coronagraph behind a telescope's obscured pupil, with the faults of `realistic`.
# For a designed apodizer or a real pupil, give images: {shape: file, path: apodizer.fits, width_m: 9.3e-3}.
extends: realistic
name: apodized

optics:
  aperture:
    shape: circle
    width_m: 9.3e-3
    obscuration_m: 1.3e-3
    struts_deg: [90, 210, 330]
    strut_width_m: 90.0e-6
  # The field falls smoothly to a fifth at the pupil's rim.
  apodizer: {shape: circle, width_m: 3.0e-3, edge_m: 4.5e-3}
  parabolas:
    - {focal_length_m: 0.4, off_axis_angle_deg: 20}
    - {focal_length_m: 0.4, off_axis_angle_deg: 20}
    - {focal_length_m: 0.4, off_axis_angle_deg: 20}
  occulter: {shape: circle, width_m: 300.0e-6, edge_m: 0}
  lyot_stop:
    shape: circle
    width_m: 8.4e-3
    edge_m: 0
    obscuration_m: 2.4e-3
    struts_deg: [90, 210, 330]
    strut_width_m: 300.0e-6

hole:
  x_lambda_over_d: [4.5, 9.5]
  y_lambda_over_d: [-3.5, 3.5]

mirror:
  actuators_across: 34
  pitch_m: 300.0e-6
  influence: gaussian

camera:
  shape: [128, 128]
  pixels_per_lambda_over_d: 3

simulation:
  masks: {occulter_offset_lambda_over_d: 0.05, lyot_offset_widths: 0.005}
  companion: {x_lambda_over_d: 7.0, y_lambda_over_d: 2.0}
