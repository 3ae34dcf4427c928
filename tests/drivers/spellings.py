"""Writes a mirror's maps in a spelling drawn at random, and reads them back."""

from dataclasses import dataclass, field

import numpy as np
from astropy.io import fits
from scipy.io import savemat

from labctl.bench.file.device_sections import MirrorSettings
from labctl.errors import InputError
from labctl_drivers.mirrors.boston_options import BostonOptions, read_maps

FULL_SCALE_V = 200
#: How a file states its unit, the size of that unit, and the decimals that its values may be cut to.
FLAT_UNITS = [
    *[(name, 1, (0, 1, 2, 3, 6)) for name in ("", "", "V", "volts")],
    *[(name, FULL_SCALE_V, (3, 6, 9)) for name in ("", "", "fraction")],
    *[(name, FULL_SCALE_V / 100, (0, 2, 3)) for name in ("%", "percent")],
    ("mV", 1e-3, (0,)),
]
GAIN_UNITS = [("", 1, (14,)), ("nm/V", 1e-9, (2, 3)), ("um/full-scale", 1e-6 / FULL_SCALE_V, (3, 5))]


@dataclass
class Trial:
    generator: np.random.Generator = field(repr=False)
    choices: list = field(default_factory=list)
    #: Whether the spelling has a second reading, or is one that the manual does not offer.
    may_be_refused: bool = False
    outcome: str = ""
    message: str = ""

    def pick(self, *options, doubtful=()):
        is_doubtful = bool(doubtful) and self.generator.random() < 0.12
        options = doubtful if is_doubtful else options
        self.may_be_refused |= is_doubtful
        self.choices.append(options[self.generator.integers(len(options))])
        return self.choices[-1]


def on_grid(mask, vector, gap):
    values = np.full(mask.shape, float(gap))
    values[mask] = vector
    return values


def arranged(trial, mask, vector):
    """`vector` is in the order of the channels."""
    numbers = np.arange(len(vector)) + trial.pick(0, 1)
    shuffled = trial.generator.permutation(len(vector))
    forms = {
        "column": vector[:, None],
        "row": vector[None],
        "padded": np.r_[vector, np.zeros(mask.size)][:, None],
        "numbers above": np.array([numbers, vector]),
        "numbers beside": np.c_[numbers, vector],
        "grid": None,
        "numbers below": np.array([vector, numbers]),
        "numbers after": np.c_[vector, numbers],
        "numbers between": np.c_[numbers, vector].reshape(1, -1),
        "numbers first": np.r_[numbers, vector][None],
        "shuffled above": np.array([numbers, vector])[:, shuffled],
        "shuffled beside": np.c_[numbers, vector][shuffled],
        "count first": np.r_[len(vector), vector][:, None],
        "grid in a line": on_grid(mask, vector, 0).reshape(1, -1),
    }
    return forms[trial.pick(*list(forms)[:6], "grid", doubtful=list(forms)[6:])]


def labelled(trial, grid):
    rows, columns = (np.arange(length) + trial.pick(0, 1) for length in grid.shape)
    return {
        "bare": grid,
        "columns numbered": np.r_[[columns], grid],
        "both numbered": np.c_[np.r_[np.nan, rows], np.r_[[columns], grid]],
    }[trial.pick("bare", "bare", "bare", "columns numbered", "both numbered")]


def write_text(trial, path, values, unit, decimals):
    separator, mark = trial.pick(
        *[(each, ".") for each in (",", ", ", ";", "\t", " ", "   ", "|")],
        *[(each, ",") for each in (";", "\t", " ")],
        doubtful=[(",", ",")],
    )
    quote, end = trial.pick("", "", '"'), trial.pick("", "", separator, ";")
    blank = "nan" if separator.isspace() else trial.pick("", "NaN")
    style = trial.pick("fixed", "short", "exponent")
    # 100,380 is also a hundred thousand.
    trial.may_be_refused |= mark == "," and decimals == 3
    end *= not (quote and end == ";" != separator)

    def cell(value):
        text = f"{value:.{decimals}f}"
        if style == "short" and "." in text:
            text = text.rstrip("0").rstrip(".")
        text = f"{value:.12E}" if style == "exponent" else text
        return blank if np.isnan(value) else quote + text.replace(".", mark) + quote

    names = [f"# unit: {unit}", f"Mirror [{unit}]", f"% in {unit}"] if unit else ["Mirror 2 at 20 °C"]
    heading = [trial.pick(*names)] if unit or trial.pick(False, True) else []
    lines = [*heading, *(separator.join(map(cell, row)) + end for row in values), *trial.pick([], ["", ""])]
    newline = trial.pick("\n", "\r\n", "\r")
    path.write_bytes(newline.join(lines).encode(trial.pick("utf-8", "utf-8-sig", "utf-16", "cp1252")))


def write(trial, path, values, unit="", decimals=0):
    match trial.pick("text", "text", "text", "fits", *(() if unit else ("npy", "mat"))):
        case "text":
            write_text(trial, path, values, unit, decimals)
        case "fits":
            fits.writeto(path, values, fits.Header({trial.pick("BUNIT", "UNITS"): unit}))
        case "npy":
            with path.open("wb") as stream:
                np.save(stream, values)
        case "mat":
            savemat(path, {f"dm_{path.name}": values}, appendmat=False)


def spelt_and_read(folder, generator, mask, flat_v, gain_m):
    """`flat_v` and `gain_m` have a value for each actuator, row by row."""
    trial, channels = Trial(generator), np.arange(mask.sum())
    first, gap = trial.pick((None, 0), (1, 0), (0, -1), (0, np.nan), (1, -1), doubtful=[(0, 0)])
    if first is not None and trial.pick(False, True):
        channels = generator.permutation(channels)
    write(
        trial, folder / "mask", labelled(trial, on_grid(mask, 1 if first is None else channels + first, gap))
    )
    expected = {}
    for name, vector, units in (("flat", flat_v, FLAT_UNITS), ("gain", gain_m, GAIN_UNITS)):
        unit, size, decimals = trial.pick(*units)
        trial.may_be_refused |= unit == "mV"
        rounded = np.round(vector / size, decimals := trial.pick(*decimals))
        expected[name] = rounded * size
        values = arranged(trial, mask, rounded[np.argsort(channels)])
        if values is None:
            values = labelled(trial, on_grid(mask, rounded, trial.pick(0, np.nan)))
        write(trial, folder / name, values, unit, decimals)
    files = {name: folder / name for name in ("mask", "flat", "gain")}
    limits = {"max_stroke_m": 2.5e-7, "max_neighbour_difference_m": 2e-7}
    mirror = MirrorSettings(device={"backend": "boston"}, actuators_across=len(mask), pitch_m=4e-4, **limits)
    try:
        maps = read_maps(BostonOptions(serial="1", full_scale_v=FULL_SCALE_V, **files), mirror)
    except InputError as error:
        trial.outcome, trial.message = "refused", str(error)
        return trial
    is_right = (
        np.array_equal(maps.layout.channels, on_grid(mask, channels, -1))
        and np.allclose(maps.flat[channels], expected["flat"], rtol=1e-9, atol=0)
        and np.allclose(maps.drive.gain_m[mask], expected["gain"], rtol=1e-9, atol=0)
    )
    trial.outcome = "right" if is_right else "misread"
    return trial
