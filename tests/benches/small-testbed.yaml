# Every fault of the testbed, on the small laboratory bench.
extends: small-laboratory.yaml
name: small-testbed
simulation:
  first_polarizer: {cross_rms: 1.0e-4, wavefront_turns: true, wedge_lambda_over_d: 0.3}
  analyzer: {cross_rms: 1.0e-4, ghost: 2.5e-5, ghost_lambda_over_d: 4}
