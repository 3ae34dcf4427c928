# The vortex bench, with a quarter of the actuators.
extends: vortex
name: small-vortex
optics:
  samples_per_actuator: 3
  aperture: {width_m: 4.5e-3}
  focal_mask: {charge: 4}
  lyot_stop: {width_m: 4.0e-3}
hole:
  radius_lambda_over_d: [2.5, 4.5]
mirror:
  actuators_across: 16
  dead_actuators: [[4, 11]]
camera:
  shape: [56, 64]
simulation:
  laser: {full_power_w: 3.0e-4}
  aberrations: {birefringence_rms: 1.0e-4}
