# A bench whose stages, source and camera are on an INDI server, to copy and edit. It needs labctl[indi].
# Every address, name and limit here is an example, and the optics and the mirror are those of the file that
# it extends. docs/stacks.md says what to verify first.
extends: hardware
name: indi

camera:
  device: {backend: indi, address: "localhost:7624", name: YOUR CCD, corner: [384, 512]}
  min_exposure_s: 0.01

# By the standard names: a rotator, and a filter wheel that carries it in and out.
polarizer:
  device:
    backend: paired
    rotator: {model: indi, address: "localhost:7624", name: YOUR ROTATOR}
    inserter: {model: indi, address: "localhost:7624", name: YOUR WHEEL, in_slot: 2, out_slot: 1}
  aligned_deg: 180              # keep it, and crossed_deg, away from the rotator's zero

# By MagAO-X's names.
analyzer:
  device:
    backend: paired
    rotator: {model: indi, address: "localhost:7624", name: YOUR-rotationStageCtrl, property: absDeg}
    inserter:
      model: indi
      address: "localhost:7624"
      name: YOUR-stage
      property: presetName
      in_slot: analyzer_in
      out_slot: analyzer_out

# A source that is always on. Nothing blocks its beam if labctl is killed.
laser:
  device:
    backend: indi
    attenuator:
      address: "localhost:7624"
      name: YOUR-fiberatten
      property: attenuation
      full_power_db: 10         # a power fraction of 0.1 is then 20 dB
    block:
      address: "localhost:7624"
      name: YOUR-stagelinear
      property: presetName
      in_slot: block_in
      out_slot: block_out
      move_timeout_s: 10        # the safe state waits this long for it, before it flattens the mirror

filter: null
monitor:
  device: {backend: none}
