# The realistic bench as a laboratory has it: round optics, less light, a band, and a beam that drifts and is steered.
# Procedures see nothing under `simulation`.
extends: realistic
name: laboratory

optics:
  bandwidth: 0.03
  aperture: {shape: circle, width_m: 9.3e-3}
  parabolas:
    - {focal_length_m: 0.4, off_axis_angle_deg: 20}
    - {focal_length_m: 0.4, off_axis_angle_deg: 20}
    - {focal_length_m: 0.4, off_axis_angle_deg: 20}
  occulter: {shape: circle, width_m: 280.0e-6, edge_m: 0}
  lyot_stop: {shape: circle, width_m: 7.9e-3, edge_m: 0}

mirror:
  actuators_across: 34
  pitch_m: 300.0e-6
  influence: gaussian

camera:
  # 2e13 electrons a second at contrast 1, at full power behind both polarizers.
  peak_electrons_per_joule: 5.54e+16

filter:
  device: {backend: simulated}

simulation:
  spectrum: {source_index: -2, camera_index: -1, monitor_index: 0.5, leakage_index: -4}
  aberrations: {amplitude_rms: 0.06, relay_rms_rad: 0.05, relay_distance_m: 0.25}
  masks: {occulter_offset_lambda_over_d: 0.1, lyot_offset_widths: 0.01}
  drift: {contrast_per_hour: 4.0e-9, pointing_lambda_over_d_per_hour: 0.05, jitter_lambda_over_d: 0.01}
  analyzer: {wavefront_turns: true, wedge_pixels: 5}
  mirror: {influence_coupling: 0.24, influence_power: 1.5, bias_deflection_m: 750.0e-9}
  camera: {pixel_width: 1.0, nonlinearity: 0.01, bias_wander_counts: 0.5}
