# What each fault of the built-in benches costs alone: labctl study benchmarks/imperfections.yaml
procedure: cross-polarization
bench: flawless.yaml
# On seed 0 the analyzer's scatter happens to cancel its backlash.
seeds: [1]
cases:
  None: {}
  Phase and amplitude aberrations:
    simulation.aberrations: {phase_rms_rad: 0.1, amplitude_rms: 0.02}
  Birefringence, in place of added speckles:
    simulation.aberrations.birefringence_rms: 2.0e-4
    simulation.speckles.cross_contrast: 0
  Face sheet: {mirror.surface: face-sheet}
  Gain error and scatter:
    simulation.mirror: {gain: 1.04, gain_scatter: 0.03}
  Mirror shift and turn:
    simulation.mirror: {shift_pitches: 0.1, rotation_deg: 0.3}
  16-bit DAC: {simulation.mirror.dac_bits: 16}
  Stuck actuator: {mirror.dead_actuators: [[9, 21]], simulation.mirror.stuck_surface_m: 30.0e-9}
  Polarizer transmission and leakage:
    simulation.polarizers: {transmission: 0.95, leakage: 3.0e-6}
  Polarizer wavefront error: {simulation.polarizers.wavefront_rms_rad: 0.05}
  Stage zero: {simulation.stages.max_zero_error_deg: 0.5}
  Stage repeatability and backlash:
    simulation.stages: {repeatability_deg: 0.05, backlash_deg: 0.1}
  Laser drift and monitor noise:
    simulation.laser: {power_drift: 0.01, polarization_drift: 0.01}
    simulation.monitor: {relative_noise: 0.002, noise_w: 1.0e-10}
    simulation.stages: {speed_deg_per_s: 25, insertion_s: 1.0}
  Stray light: {simulation.camera.stray_light_e_per_s: 20}
  Companion of 1e-10: {simulation.companion.contrast: 1.0e-10}
  Star, plate scale and throughput:
    simulation.camera: {throughput: 0.8, star_offset_pixels: [0.4, -0.7], plate_scale_factor: 1.01}
  16-bit camera: &camera
    camera: {saturation_counts: 50000, min_exposure_s: 2.0e-5, peak_electrons_per_joule: 1.0e+18}
    laser.min_power_fraction: 0.001
    simulation.laser.full_power_w: 1.0e-3
    simulation.camera:
      bits: 16
      electrons_per_count: 1.2
      full_well_e: 70000
      bias_counts: 500
      read_noise_e: 3
      dark_current_e_per_s: 5
      hot_pixel_fraction: 0.002
      stale_frame_probability: 0.2
  All of those (realistic): {bench: realistic}
  Round, hard masks, off centre:
    optics:
      aperture: {shape: circle, width_m: 19.34e-3}
      occulter: {shape: circle, width_m: 270.0e-6, edge_m: 0}
      lyot_stop: {shape: circle, width_m: 8.2e-3, edge_m: 0}
    simulation.masks: {occulter_offset_lambda_over_d: 0.1, lyot_offset_widths: 0.01}
  # At this beam's width, as far out of the pupil as 0.25 m is on the laboratory bench.
  Relay out of the pupil:
    simulation.aberrations: {relay_rms_rad: 0.05, relay_distance_m: 1.08}
  Drift, with 2e13 electrons a second:
    camera.peak_electrons_per_joule: 2.0e+16
    simulation.drift.contrast_per_hour: 4.0e-9
  Pointing jitter and drift, with that light:
    camera.peak_electrons_per_joule: 2.0e+16
    simulation.drift: {jitter_lambda_over_d: 0.01, pointing_lambda_over_d_per_hour: 0.05}
  Wavefront error that turns:
    simulation.polarizers.wavefront_rms_rad: 0.05
    simulation.analyzer.wavefront_turns: true
  Wedge of 5 pixels: {simulation.analyzer.wedge_pixels: 5}
  Another influence function:
    mirror: {surface: face-sheet, influence: gaussian}
    simulation.mirror: {influence_coupling: 0.24, influence_power: 1.5}
  Quadratic mirror: {simulation.mirror.bias_deflection_m: 750.0e-9}
  Pixels that integrate: {simulation.camera.pixel_width: 1}
  16-bit camera, nonlinear, with bias wander:
    <<: *camera
    simulation.camera.nonlinearity: 0.01
    simulation.camera.bias_wander_counts: 0.5
  All together (laboratory): {bench: laboratory}
grid:
  calibration.enabled: [true, false]
  method: [crossed, offset]
