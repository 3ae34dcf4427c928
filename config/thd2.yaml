# A likeness of THD2 (Paris Observatory), not a model of it. The pupil, stop, mask, mirrors and wavelength are
# as published, and the camera is binned by two. The parabolas, the light and all faults are `laboratory`'s.
extends: laboratory
name: thd2

optics:
  wavelength_m: 783.0e-9
  bandwidth: 0
  aperture: {width_m: 8.3e-3}
  focal_mask: {kind: four-quadrant}
  lyot_stop: {width_m: 7.985e-3}

hole:
  shape: annulus
  radius_lambda_over_d: [3.5, 12]
  x_lambda_over_d: null
  y_lambda_over_d: null

mirror:
  actuators_across: 32

second_mirror:
  device: {backend: simulated}
  distance_m: -0.23
  actuators_across: 34
  pitch_m: 300.0e-6
  influence: gaussian
  max_stroke_m: 500.0e-9
  max_neighbour_difference_m: 400.0e-9
  settle_s: 0.01

camera:
  shape: [160, 160]
  pixels_per_lambda_over_d: 3.7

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
