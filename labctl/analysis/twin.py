"""A run's fitted optics as FITS maps, and a simulated bench that has them.

Each file holds one [y, x] image at the bench file's wavelength, with `BUNIT`, and its spacing in metres in
`CDELT1`. In HCIPy, it is `Field(read_fits(path).ravel(), make_pupil_grid(NAXIS1, NAXIS1 * CDELT1))`. A
complex one has a first axis of its two parts. With the card `MAYCONJ`, its sign is unsettled.

- `phase`, `amplitude`, `aperture`: the pupil's field is aperture · (1 + amplitude) · exp(j · phase).
- `lyot_phase`, `lyot_stop`: that plane multiplies by lyot_stop · exp(j · lyot_phase), at the pupil's scale.
- `gains`, `influence`: each actuator's response over the nominal one, in the device's order; and its shape.
- `birefringence`: the [out, in, y, x] matrix that a measured Jones pupil adds to the designed optics.
- `first_polarizer`, `analyzer`: measured maps s. Each passes x + s · y with its axis along x, and s is
  centred on the point about which it turns.

`twin.yaml` has these maps, and the fitted places of the mirror, the masks and the star. It does not drift, no
wedge or wavefront error turns with its polarizers, and its camera, laser and stages are ideal.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from labctl.arrays import RealArray
from labctl.bench.band import band_label
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.instrument.calibrated import AnalyzerEffect, Response
from labctl.instrument.nominal import command_rad_per_m, propagated_model
from labctl.instrument.photometry import CameraCalibration
from labctl.optics.mirror import Actuation, MirrorGeometry
from labctl.optics.models import PropagatedModel
from labctl.optics.propagation import centred_grid
from labctl.records.atomic import plain, write_bytes
from labctl.records.fits import Cards, Image, write_images
from labctl.records.folder import RunFolder
from labctl.records.frames import origin_cards
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.jones_pupil import JonesPupil, screen_of
from labctl.sensing.retrieval.polarizer_maps import PolarizerMaps

FORMAT_VERSION = 1
_INFLUENCE_PITCHES, _SAMPLES_PER_PITCH = 9, 16
#: The range of `simulation.mirror.bias_deflection_m`. Beyond it, a mirror is as good as linear.
_LEAST_BIAS_M, _MOST_BIAS_M = 1e-7, 1e-4


def write_twin(run: Path, out: Path, polarizers_in: bool = False) -> list[str]:
    """In the bench file's band. Returns the names of the files."""
    folder = RunFolder(run)
    description = folder.description()
    optics = _fit(folder, run, polarizers_in)
    # Nothing of a simulated bench's truth may reach its twin.
    settings = BenchSettings.model_validate(description["bench"] | {"simulation": {}})
    model = optics.without_screens(propagated_model(settings))
    line, aperture = model.coronagraph.coordinates, model.coronagraph.aperture
    stop = model.coronagraph.lyot_stop.scaled(optics.lyot_scale).sample(line, optics.lyot_offset_widths)
    phase, amplitude, lyot_phase = optics.screen_maps(line.size)
    mean_amplitude = np.average(1 + amplitude, weights=aperture)
    sample_m, pitch_m = (line[1] - line[0]) * settings.optics.aperture.width_m, settings.mirror.pitch_m
    gains = optics.gains.reshape(settings.mirror.actuators_across, -1)

    def where_lit(values: RealArray, opening: RealArray) -> RealArray:
        return np.where(opening != 0, values - np.average(values, weights=opening), 0.0)

    maps = {
        "phase": (where_lit(phase, aperture), "rad", sample_m, "the field is (1 + amplitude) exp(j phase)"),
        "amplitude": (
            where_lit(amplitude, aperture) / mean_amplitude,
            "",
            sample_m,
            "relative error of the field",
        ),
        "aperture": (aperture, "", sample_m, "transmission of the field, with any apodizer"),
        "lyot_phase": (
            where_lit(lyot_phase, stop),
            "rad",
            sample_m,
            "in the Lyot plane, scaled to the pupil",
        ),
        "lyot_stop": (stop, "", sample_m, "transmission of the field, scaled to the pupil"),
        "gains": (gains, "", pitch_m, "response over nominal, in the device's order"),
        "influence": (_influence(model), "", pitch_m / _SAMPLES_PER_PITCH, "surface for a unit command"),
    }
    cards = {
        **origin_cards(settings, description["run_id"], description["simulated"]),
        "FORMATV": (FORMAT_VERSION, "labctl format version"),
        "MAYCONJ": (not settings.is_sign_settled, "mirror's sign unsettled: may be conjugated"),
        "POLIN": (polarizers_in, "fitted with the polarizers in the beam"),
        "FIELDERR": (optics.field_error, "the fit's relative error on held-out frames"),
        "C2CDX_M": (pitch_m, "[m] actuator pitch"),
    }
    simulation = _simulation(settings, optics, gains, sample_m)
    width_m = settings.optics.aperture.width_m
    if pupil := _in_band(folder, settings, JonesPupil, "jones_pupil", "calibration_jones-pupil"):
        screen = screen_of(pupil.series, pupil.coordinates)
        maps["birefringence"] = (screen, "", width_m / len(pupil.seen), "Jones matrix: part, out, in, y, x")
        simulation["aberrations"]["jones_map"] = "birefringence.fits"
    if plates := _in_band(folder, settings, PolarizerMaps, "polarizer_maps", "calibration_polarizers"):
        for name, (glass, centre) in _on_glass(plates, settings, line).items():
            maps[name] = (glass, "", sample_m, "it passes x + s y; part, y, x of s")
            simulation[name] = {"cross_map": f"{name}.fits", "axis_place_widths": (centre.imag, centre.real)}
    for name, (values, unit, step_m, content) in maps.items():
        own = {"BUNIT": (unit, ""), "CONTENT": (content, ""), **_axes(values.shape[-1], step_m)}
        values = np.array([values.real, values.imag]) if np.iscomplexobj(values) else values
        write_images(out / f"{name}.fits", [Image("", values, {**cards, **own})])

    twin = _simulated(settings)
    has_camera = folder.has("calibration_camera")
    camera = folder.load("calibration_camera", CameraCalibration) if has_camera else settings.camera
    peak_counts = optics.peak_counts_per_joule * mean_amplitude**2
    twin["camera"] |= {
        "star_pixel": optics.star_pixel,
        "pixels_per_lambda_over_d": optics.pixels_per_lambda_over_d,
        "electrons_per_count": camera.electrons_per_count,
        "peak_electrons_per_joule": peak_counts * camera.electrons_per_count,
    }
    twin["mirror"]["orientation"] = optics.orientation
    twin["simulation"] = simulation
    heading = f"# The optics of {settings.name}, as fitted in the run {description['run_id']}.\n"
    write_bytes(out / "twin.yaml", (heading + yaml.safe_dump(plain(twin), sort_keys=False)).encode())
    return [*(f"{name}.fits" for name in maps), "twin.yaml"]


def _fit(folder: RunFolder, run: Path, polarizers_in: bool) -> FittedOptics:
    name = "calibration_polarized-optics" if polarizers_in else "calibration_optics"
    response = folder.load(name, Response) if folder.has(name) else Response(0.0)
    if polarizers_in and response.optics and folder.has("calibration_analyzer"):
        response = folder.load("calibration_analyzer", AnalyzerEffect).applied_to(response)
    if response.optics is None:
        raise InputError(
            f"{run} holds no fit of the optics{' with the polarizers in' * polarizers_in}. Give a run of "
            "cross-polarization, on a bench with calibration.enabled and no `model`."
        )
    return response.optics


def _in_band(folder: RunFolder, settings: BenchSettings, kind: Any, measured: str, used: str) -> Any:
    """What the run measured in the bench file's band, or else what it used there. None if neither."""
    label = band_label(settings.optics.wavelength_m)
    found = [each.load(measured, kind) for each in (folder.in_band(label), folder) if each.has(measured)]
    found += folder.load(used, tuple[kind, ...]) if folder.has(used) else ()
    return next((each for each in found if band_label(each.wavelength_m) == label), None)


def _on_glass(plates: PolarizerMaps, settings: BenchSettings, pupil: RealArray) -> dict[str, Any]:
    """Each one's map about its own centre, with its pass axis along x; and that centre."""
    step = pupil[1] - pupil[0]
    line = centred_grid(pupil.size + 2 * math.ceil((plates.width / step - pupil.size) / 2), step)
    crossed_deg = 90.0 if settings.analyzer.sense == "x-to-y" else -90.0
    centred = replace(plates, centres=0 * plates.centres).in_beam(line, (0.0, -crossed_deg))
    # Seen from the crossed analyzer's own axes, the dominant field has the other sign.
    glasses = {"first_polarizer": centred[0, 0, 0], "analyzer": -centred[1, 0, 1]}
    return dict(zip(glasses, zip(glasses.values(), plates.centres, strict=True), strict=True))


def _axes(count: int, step_m: float) -> Cards:
    cards: dict[str, tuple[object, str]] = {"P2PDX_M": (step_m, "[m] spacing of the samples")}
    for axis, name in ((1, "X"), (2, "Y")):
        values = {"CTYPE": name, "CUNIT": "m", "CRPIX": (count + 1) / 2, "CRVAL": 0.0, "CDELT": step_m}
        cards |= {f"{key}{axis}": (value, "") for key, value in values.items()}
    return cards


def _influence(model: PropagatedModel) -> RealArray:
    across = _INFLUENCE_PITCHES
    line = centred_grid(across * _SAMPLES_PER_PITCH + 1, 1 / _SAMPLES_PER_PITCH)
    poke = 1.0 * (np.arange(across**2) == across**2 // 2)
    heights = Actuation(np.ones(across**2), model.actuation.coupling).spread(poke)
    return MirrorGeometry(line, across, 1.0, model.mirror.gaussian_sigma_pitches).interpolate(heights)


def _simulated(settings: BenchSettings) -> dict[str, Any]:
    """The same bench file, which can reach no real device."""
    bench = settings.model_dump(mode="json", exclude_defaults=True, exclude={"devices", "calibration"})
    for role in settings.roles:
        bench[role] = bench.get(role, {}) | {"device": {"backend": "simulated"}}
    return bench | {"name": f"{settings.name[:75]}-twin"}


def _simulation(
    settings: BenchSettings, optics: FittedOptics, gains: RealArray, sample_m: float
) -> dict[str, Any]:
    line_m = centred_grid(len(gains), settings.mirror.pitch_m)
    in_beam = np.hypot(line_m[:, None], line_m) <= settings.optics.aperture.width_m / 2
    curvature_per_m = optics.curvature_per_rad * command_rad_per_m(settings)
    bias_m = 1 / (4 * curvature_per_m) if curvature_per_m > 0 else np.inf
    return {
        "aberrations": {
            **{f"{name}_map": f"{name}.fits" for name in ("phase", "amplitude", "lyot_phase")},
            "map_sample_m": sample_m,
        },
        "masks": {
            "occulter_place_lambda_over_d": optics.occulter_offset_lambda_over_d,
            "occulter_scale": optics.occulter_scale,
            "lyot_place_widths": optics.lyot_offset_widths,
            "lyot_scale": optics.lyot_scale,
        },
        "mirror": {
            "gain": abs(np.median(gains[in_beam])),
            "sign": -settings.mirror.phase_sign if optics.relative_sign < 0 else None,
            "gain_map": "gains.fits",
            # With a file, a mirror of phasors would lose the fading of the field at its edge.
            "influence_file": "influence.fits" if settings.mirror.surface == "face-sheet" else None,
            "place_pitches": optics.shift_pitches,
            "rotation_deg": np.degrees(optics.rotation_rad),
            "bias_deflection_m": max(bias_m, _LEAST_BIAS_M) if bias_m < _MOST_BIAS_M else None,
        },
        "camera": {"pixel_width": np.sqrt(np.clip(optics.pixel_area, 0, 1))},
    }
