# Every fault of the testbed, on the small laboratory bench.
extends: small-laboratory.yaml
name: small-testbed
simulation:
  first_polarizer: {cross_rms: 1.0e-4, wavefront_turns: true, wedge_lambda_over_d: 0.3}
  analyzer: {cross_rms: 1.0e-4, ghost: 2.5e-5, ghost_lambda_over_d: 4}
  laser: {unseen_drift: 0.05, unseen_drift_time_s: 300}
  camera: {pixel_gain_scatter: 0.02, cosmic_rays_per_s: 1.0e-4}
