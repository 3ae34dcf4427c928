# The laboratory bench with its three moving faults, and none of the others that it adds to the realistic one.
extends: laboratory
name: restless
optics: {bandwidth: 0}
simulation:
  aberrations: {amplitude_rms: 0.02, relay_rms_rad: 0}
  masks: null
  mirror: {influence_coupling: null, bias_deflection_m: null}
  camera: {pixel_width: 0, nonlinearity: 0, bias_wander_counts: 0}
