# A likeness of HiCAT (STScI) with its plain Lyot mask, not a model of it: the aperture has no segments.
# The sizes, mirrors and wavelength are as published. All else is as in `thd2`.
extends: thd2
name: hicat

optics:
  wavelength_m: 638.0e-9
  aperture: {width_m: 8.742e-3}
  # 8.54 λ/D across.
  occulter: {width_m: 249.4e-6}
  focal_mask: null
  lyot_stop: {width_m: 7.245e-3}

hole:
  radius_lambda_over_d: [4.4, 11]

mirror:
  actuators_across: 34
  # 14 bits over the whole stroke.
  least_step_m: 61.03515625e-12

second_mirror:
  distance_m: 0.3
  least_step_m: 61.03515625e-12

camera:
  shape: [128, 128]
  pixels_per_lambda_over_d: 3.1

simulation:
  mirror: {dac_bits: 14, incidence_deg: 10}
  second_mirror: {dac_bits: 14, incidence_deg: 10}
