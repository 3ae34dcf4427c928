# The laboratory bench without its three moving faults: drift, the wedge, and the wavefront error that turns.
extends: laboratory
name: still
simulation:
  drift: null
  analyzer: null
