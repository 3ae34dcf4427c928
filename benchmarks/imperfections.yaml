# What each fault of the realistic bench costs alone: labctl study benchmarks/imperfections.yaml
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
  16-bit camera:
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
  All together: {bench: realistic}
grid:
  calibration.enabled: [true, false]
  method: [crossed, offset]
