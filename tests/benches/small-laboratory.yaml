# Every fault of the laboratory bench, with a quarter of the actuators and one wavelength.
extends: laboratory
name: small-laboratory
filter: null
optics:
  bandwidth: 0
  samples_per_actuator: 3
  aperture: {width_m: 4.5e-3}
  occulter: {width_m: 340.0e-6}
  lyot_stop: {width_m: 3.7e-3}
hole:
  x_lambda_over_d: [2.6, 5.4]
  y_lambda_over_d: [2.6, 5.4]
mirror:
  actuators_across: 16
  dead_actuators: [[4, 11]]
camera:
  shape: [64, 70]
  pixels_per_lambda_over_d: 3
simulation:
  spectrum: null
  aberrations: {birefringence_rms: 1.0e-4, relay_distance_m: 0.06}
  analyzer: {wedge_pixels: 3}
