# The paper's coronagraph with the faults of a real bench. Procedures see nothing under `simulation`.
extends: paper
name: realistic

mirror:
  surface: face-sheet
  dead_actuators: [[9, 21]]
  settle_s: 0.01

camera:
  electrons_per_count: 1.0
  saturation_counts: 50000
  min_exposure_s: 2.0e-5
  peak_electrons_per_joule: 1.0e+18

laser:
  min_power_fraction: 0.001

calibration: {enabled: true}

simulation:
  speckles: {dominant_contrast: 0, cross_contrast: 0}
  aberrations: {phase_rms_rad: 0.1, amplitude_rms: 0.02, birefringence_rms: 2.0e-4}
  mirror:
    gain: 1.04
    gain_scatter: 0.03
    shift_pitches: 0.1
    rotation_deg: 0.3
    dac_bits: 16
    stuck_surface_m: 30.0e-9
  polarizers: {transmission: 0.95, wavefront_rms_rad: 0.05, leakage: 3.0e-6}
  stages:
    max_zero_error_deg: 0.5
    repeatability_deg: 0.05
    backlash_deg: 0.1
    speed_deg_per_s: 25
    insertion_s: 1.0
  laser: {full_power_w: 1.0e-3, power_drift: 0.01, polarization_drift: 0.01}
  monitor: {relative_noise: 0.002, noise_w: 1.0e-10}
  camera:
    throughput: 0.8
    star_offset_pixels: [0.4, -0.7]
    plate_scale_factor: 1.01
    bits: 16
    electrons_per_count: 1.2
    full_well_e: 70000
    bias_counts: 500
    read_noise_e: 3
    dark_current_e_per_s: 5
    hot_pixel_fraction: 0.002
    stray_light_e_per_s: 20
    stale_frame_probability: 0.2
    readout_s: 0.02
  # Set the contrast, such as 1.0e-10, to put a companion into the hole.
  companion: {contrast: 0, x_lambda_over_d: 6.0, y_lambda_over_d: 7.0}

procedures:
  cross-polarization: {method: offset}
