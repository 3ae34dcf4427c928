# A mirror and a camera in ImageStreamIO's shared memory, as on MagAO-X, SCoOB and SCExAO, to copy and edit.
# Every name and limit here is an example, and the other devices are those of the file that it extends.
# Run labctl on the computer that has the streams. docs/stacks.md says what to verify first.
extends: indi
name: shared-memory

mirror:
  device:
    backend: shared-memory
    stream: YOUR-dm00disp       # the sum; its channels are dm00disp00, dm00disp01 and so on
    channel: 7                  # one that no other program writes: labctl zeroes it
    flat_channels: [0]          # the limits count from these, and cover all the others
    metres_per_unit: 1.0e-6     # of surface
  settle_s: 0.05                # from the sum's update until the mirror is still

# second_mirror:
#   device: {backend: shared-memory, stream: YOUR-dm01disp, channel: 7}
#   distance_m: 0.3             # behind the first; negative if ahead
#   actuators_across: 34
#   pitch_m: 300.0e-6
#   influence: gaussian
#   max_stroke_m: 250.0e-9
#   max_neighbour_difference_m: 200.0e-9
#   settle_s: 0.05

camera:
  device:
    backend: shared-memory
    stream: YOUR-camsci
    latency_s: 0.05             # the longest time from an exposure's end until its frame appears
    corner: [0, 0]              # the stream's row and column at which `shape` begins
    exposure: {backend: indi, address: "localhost:7624", name: YOUR-camsci, property: exptime}
    # exposure: {backend: python, file: exposure.py, class: Exposure}     # with set_exposure(exposure_s)
