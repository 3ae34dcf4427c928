# The simulated bench of R. A. Frazin, arXiv 2410.03579: an exact model, added speckles, photon noise only.
name: paper

optics:
  wavelength_m: 1.0e-6
  aperture: {shape: square, width_m: 19.34e-3}
  parabolas:
    - {focal_length_m: 0.8, off_axis_angle_deg: 20}
    - {focal_length_m: 0.4, off_axis_angle_deg: 20}
    - {focal_length_m: 0.4, off_axis_angle_deg: 20}
  occulter: {shape: square, width_m: 240.0e-6, edge_m: 40.0e-6}
  lyot_stop: {shape: square, width_m: 9.1e-3, edge_m: 1.2e-3}

# 21 x 21 pixels, 22 to 42 pixels from the axis.
hole:
  shape: rectangle
  x_lambda_over_d: [4.4, 8.4]
  y_lambda_over_d: [4.4, 8.4]

mirror:
  device: {backend: simulated}
  actuators_across: 33
  pitch_m: 586.0606e-6
  influence: b-spline
  surface: phasor
  max_stroke_m: 500.0e-9
  max_neighbour_difference_m: 400.0e-9

camera:
  device: {backend: simulated}
  shape: [256, 256]
  pixels_per_lambda_over_d: 5
  saturation_counts: 2.0e+9
  min_exposure_s: 1.0e-6
  peak_electrons_per_joule: 2.0e+18

polarizer:
  device: {backend: simulated}
  leakage: 2.5e-6

analyzer:
  device: {backend: simulated}
  leakage: 2.5e-6

laser:
  device: {backend: simulated}

monitor:
  device: {backend: simulated}

calibration: {enabled: false}

simulation:
  speckles: {dominant_contrast: 1.0e-5, cross_contrast: 1.0e-11}

procedures:
  cross-polarization: {method: crossed}
