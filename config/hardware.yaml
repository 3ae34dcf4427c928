# A real bench, to copy and edit: `labctl init DIR`, then `labctl check --bench DIR/config/hardware.yaml`.
# Every port, serial number, file and limit here is an example. docs/reference/backends.md lists each driver's
# keys, and docs/hardware.md what to verify at first contact.
name: hardware

# The nominal optics. Calibration refines them, and needs them only roughly right.
optics:
  wavelength_m: 640.0e-9        # a run sets the filter and the power meter to it
  bandwidth: 0.03               # the full width over the centre: 19 nm. A VARIA passes 10 to 100 nm
  aperture: {shape: circle, width_m: 9.3e-3}
  parabolas:
    - {focal_length_m: 0.4, off_axis_angle_deg: 20}
    - {focal_length_m: 0.4, off_axis_angle_deg: 20}
    - {focal_length_m: 0.4, off_axis_angle_deg: 20}
  coating: {metal_index: 0.06, metal_extinction: 4.3}     # silver, roughly, at this wavelength
  occulter: {shape: circle, width_m: 155.0e-6, edge_m: 25.0e-6}
  lyot_stop: {shape: circle, width_m: 7.4e-3, edge_m: 0.6e-3}

hole:
  shape: rectangle
  x_lambda_over_d: [4.4, 8.4]
  y_lambda_over_d: [4.4, 8.4]

mirror:
  device:
    backend: boston
    serial: "00XX000#000"
    mask: maps/mask.fits        # non-zero at each actuator, or its channel number; paths start from this file
    flat: maps/flat.fits        # volts, or fractions of full scale; FITS, text, MATLAB or NumPy
    gain: maps/gain.fits        # metres of surface for each volt, with all actuators moving; or one number
    # gain_for: poke            # if the gain was measured one actuator at a time
    # response: quadratic       # deflection grows as the square of the voltage
    full_scale_v: 200           # what the SDK sends for a value of 1
    max_v: 180                  # from the mirror's own data sheet
    first_channel: 0            # 1024 for the second mirror of a pair
    # max_neighbour_difference_v: 50    # from the data sheet too; unlike the limit in metres, it counts the flat
    # channels: 2048            # electronics with another count are then refused
    # held: [{first_channel: 1024, flat: maps/second-flat.fits}]    # a mirror with no role; else 0 V
  # device: {backend: alpao, serial: BAX000, mask: maps/mask.fits, flat: maps/flat.fits, gain: maps/gain.fits}
  actuators_across: 34
  pitch_m: 300.0e-6
  influence: gaussian
  # The guard refuses any command beyond these two. Both count from the flat.
  max_stroke_m: 250.0e-9
  max_neighbour_difference_m: 200.0e-9
  dead_actuators: []            # [[row, column], ...], held at the flat
  tied_actuators: []            # [[[row, column], [row, column]], ...], given one height
  settle_s: 0.01                # no exposure starts sooner after a command

# For a hole all round the star. It takes every key of `mirror`.
# second_mirror:
#   device:
#     backend: boston
#     serial: 00XX000#000       # the first's, if both are on one controller
#     first_channel: 1024
#     mask: maps/mask.fits
#     flat: maps/second-flat.fits
#     gain: maps/second-gain.fits
#     full_scale_v: 200
#     max_v: 180
#   distance_m: 0.3             # behind the first; negative if ahead
#   actuators_across: 34
#   pitch_m: 300.0e-6
#   influence: gaussian
#   max_stroke_m: 250.0e-9
#   max_neighbour_difference_m: 200.0e-9
#   settle_s: 0.01

camera:
  device:
    backend: basler             # needs pypylon
    serial: "00000000"
    transport: usb              # or gige, with ip_address
    pixel_format: Mono12
    features: {Gain: 0.0, BlackLevel: 10.0}     # a black level keeps read noise from clipping at 0
    corner: [384, 512]          # the sensor's row and column at which `shape` begins
  # device:
  #   backend: micro-manager    # needs pymmcore
  #   adapter_folder: /opt/micro-manager
  #   adapter: DemoCamera
  #   name: DCam
  #   properties: {PixelType: 16bit}
  #   identity: {CameraID: V1.0}
  shape: [256, 256]
  pixels_per_lambda_over_d: 5
  electrons_per_count: 2.5
  saturation_counts: 3800       # where it stops being linear
  min_exposure_s: 1.0e-4
  max_exposure_s: 10
  peak_electrons_per_joule: 1.0e+16

# A stage is any rotator with any inserter. On Linux, the names under /dev/serial/by-id survive a replug;
# on Windows, write COM3.
polarizer:
  device:
    backend: paired
    # Two Elliptec units on one bus.
    rotator: {model: ell14, port: /dev/serial/by-id/YOUR-ELLIPTEC-BUS, address: 0}
    inserter: {model: ell6, port: /dev/serial/by-id/YOUR-ELLIPTEC-BUS, address: 1, in_slot: 1, out_slot: 0}
    # rotator: {model: esp301, port: COM4, axis: 1}
    # inserter: {model: esp301, port: COM4, axis: 2, in_mm: 25, out_mm: 0}
  leakage: 1.0e-5               # the share of the blocked intensity that passes
  aligned_deg: 0                # the stage angle at which it passes x

analyzer:
  device:
    backend: paired
    # Give the analyzer the finer stage: the measurement turns it by fractions of a degree.
    rotator: {model: k10cr1, port: /dev/serial/by-id/YOUR-K10CR1}      # or k10cr2, or kdc101 with a PRM1Z8
    inserter: {model: mff101, port: /dev/serial/by-id/YOUR-MFF101, in_position: 1}
    # inserter: {model: by-hand}    # the operator is asked
  leakage: 1.0e-5
  # The power cap trusts this angle, so find it at low power before raising max_power_fraction.
  crossed_deg: 90
  open_beyond_deg: 10
  tolerance_deg: 0.1            # a stage that ends farther from its target has failed

laser:
  device:
    backend: superk
    port: /dev/serial/by-id/YOUR-SUPERK       # or socket://HOST:10001
    watchdog_s: 10              # it goes off by itself this long after labctl dies
  min_power_fraction: 0.05      # the lowest at which it is steady
  max_open_power_fraction: 0.1  # the cap unless both polarizers are in and crossed
  max_power_fraction: 0.5

# Leave this out if the source has a fixed band.
filter:
  device:
    backend: varia              # on the laser's own port; it reaches from 400 to 850 nm
    address: 16                 # 16 plus the number on its address switch
  # device: {backend: select, address: 16, line_width_m: 3.0e-9}
  # device: {backend: by-hand}  # the operator is asked
  max_width_m: 70.0e-9          # a wider band passes more light, which the power cap does not see

monitor:
  device:
    backend: thorlabs-pm
    resource: USB0::0x1313::0x8078::P0000000::INSTR
  min_power_w: 1.0e-8           # above its reading in the dark

procedures:
  cross-polarization: {method: offset}
