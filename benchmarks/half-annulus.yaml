# A hole of a real size: 3,096 pixels.
extends: laboratory
name: half-annulus
hole: {shape: half-annulus, radius_lambda_over_d: [4.5, 10], x_lambda_over_d: null, y_lambda_over_d: null}
