"""A run's fitted optics as FITS maps, and a simulated bench that has them."""

from pathlib import Path
from typing import Any

import numpy as np
import yaml

from labctl.arrays import RealArray
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.instrument.calibrated import Response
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

FORMAT_VERSION = 1
_INFLUENCE_PITCHES, _SAMPLES_PER_PITCH = 9, 16
#: The range of `simulation.mirror.bias_deflection_m`. Beyond it, a mirror is as good as linear.
_LEAST_BIAS_M, _MOST_BIAS_M = 1e-7, 1e-4


def write_twin(run: Path, out: Path) -> list[str]:
    """Of the bench with its polarizers out, in its own band. Returns the names of the files."""
    folder = RunFolder(run)
    description = folder.description()
    optics = folder.load("calibration_optics", Response).optics if folder.has("calibration_optics") else None
    if optics is None:
        raise InputError(
            f"{run} holds no fit of the optics. Give a run with calibration.enabled and no `model`."
        )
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
        "MAYCONJ": (not settings.mirror.is_sign_settled, "mirror's sign unsettled: may be conjugated"),
        "FIELDERR": (optics.field_error, "the fit's relative error on held-out frames"),
        "C2CDX_M": (pitch_m, "[m] actuator pitch"),
    }
    for name, (values, unit, step_m, content) in maps.items():
        own = {"BUNIT": (unit, ""), "CONTENT": (content, ""), **_axes(len(values), step_m)}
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
    twin["simulation"] = _simulation(settings, optics, gains, sample_m)
    heading = f"# The optics of {settings.name}, as fitted in the run {description['run_id']}.\n"
    write_bytes(out / "twin.yaml", (heading + yaml.safe_dump(plain(twin), sort_keys=False)).encode())
    return [*(f"{name}.fits" for name in maps), "twin.yaml"]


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
            "gain": np.median(gains[in_beam]),
            "gain_map": "gains.fits",
            "influence_file": "influence.fits",
            "place_pitches": optics.shift_pitches,
            "rotation_deg": np.degrees(optics.rotation_rad),
            "bias_deflection_m": max(bias_m, _LEAST_BIAS_M) if bias_m < _MOST_BIAS_M else None,
        },
        "camera": {"pixel_width": np.sqrt(np.clip(optics.pixel_area, 0, 1))},
    }
