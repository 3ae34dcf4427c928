# The laboratory bench with real polarizers, and a camera and a source that are less kind.
# Procedures see nothing under `simulation`.
extends: laboratory
name: testbed

simulation:
  first_polarizer: {cross_rms: 2.0e-4, wavefront_turns: true, wedge_lambda_over_d: 0.3}
  analyzer: {cross_rms: 2.0e-4, ghost: 2.5e-5, ghost_lambda_over_d: 6}
