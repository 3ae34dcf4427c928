# A catkit2 testbed, to copy and edit. Every port, name and limit here is an example, and the optics are those
# of the file that it extends. Run labctl on the testbed's computer, and start these services first.
# docs/stacks.md says what to verify.
extends: hardware
name: catkit2

mirror:
  device:
    backend: catkit2
    port: 1234                  # the testbed's
    service: YOUR_mirror
    channel: labctl             # add it to the service's `channels`: labctl zeroes it
    metres_per_unit: 1.0e-9     # of surface; the unit of the service's gain map
    mirror_index: 0             # the first of a pair

# The other of the pair, through the same channel.
# second_mirror:
#   device: {backend: catkit2, port: 1234, service: YOUR_mirror, channel: labctl, metres_per_unit: 1.0e-9, mirror_index: 1}
#   distance_m: 0.3             # behind the first; negative if ahead
#   actuators_across: 34
#   pitch_m: 300.0e-6
#   influence: gaussian
#   max_stroke_m: 250.0e-9
#   max_neighbour_difference_m: 200.0e-9
#   settle_s: 0.01

camera:
  device:
    backend: catkit2
    port: 1234
    service: YOUR_camera
    latency_s: 0.05             # the longest time from an exposure's end until its frame appears
    corner: [0, 0]              # the row and column of the service's region at which `shape` begins

# Home the motors in catkit2 beforehand.
polarizer:
  device:
    backend: paired
    rotator: {model: catkit2, port: 1234, service: YOUR_xps, motor: polarizer}
    inserter: {model: catkit2, port: 1234, service: YOUR_polarizer_flip}

analyzer:
  device:
    backend: paired
    rotator: {model: catkit2, port: 1234, service: YOUR_analyzer_motor}
    inserter: {model: catkit2, port: 1234, service: YOUR_analyzer_flip, in_name: in_beam}

# catkit2 shows neither the laser's interlock nor its true state, and it stays on if labctl is killed.
laser:
  device: {backend: catkit2, port: 1234, service: YOUR_nkt_superk}
filter:
  device: {backend: catkit2, port: 1234, service: YOUR_nkt_superk}

# Set the service's `interval` to 0.05 s or so: each reading waits for two.
monitor:
  device: {backend: catkit2, port: 1234, service: YOUR_power_meter}
