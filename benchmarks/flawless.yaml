# The paper's optics with a cross field to measure and no other fault, calibrated as a real bench would be.
extends: paper
name: flawless
calibration: {enabled: true}
simulation:
  speckles: {dominant_contrast: 0}
