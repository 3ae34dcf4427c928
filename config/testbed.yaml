# The laboratory bench with real polarizers, and a camera and a source that are less kind.
# Procedures see nothing under `simulation`.
extends: laboratory
name: testbed

simulation:
  first_polarizer: {cross_rms: 2.0e-4, wavefront_turns: true, wedge_lambda_over_d: 0.3}
  analyzer: {cross_rms: 2.0e-4, ghost: 2.5e-5, ghost_lambda_over_d: 6}
  laser: {unseen_drift: 0.05, unseen_drift_time_s: 300}
  # Far more cosmic rays than at sea level, so that every run meets some.
  camera: {pixel_gain_scatter: 0.02, cosmic_rays_per_s: 1.0e-4}
