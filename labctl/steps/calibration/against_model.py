"""Exposures beside what the fitted optics predict of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.bench.devices import Region
from labctl.instrument.calibrated import Instrument
from labctl.instrument.nominal import propagated_model
from labctl.instrument.photometry import Exposure
from labctl.sensing.retrieval.geometry_fit import predicted_roots
from labctl.steps.calibration.patterns import image_stack, sampled_lines


class Compared(NamedTuple):
    #: [K, y, x] electrons of starlight. Both are 0 where a pixel is unusable.
    seen: RealArray
    modelled: RealArray


def modelled_region(instrument: Instrument) -> Region:
    """The part of the detector to which the optics were fitted."""
    assert instrument.response.optics
    rows, columns = sampled_lines(
        instrument, propagated_model(instrument.settings), instrument.response.optics
    )
    return Region(int(rows[0]), int(columns[0]), int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1)


def against_model(instrument: Instrument, exposures: Sequence[Exposure]) -> Compared:
    """Over `modelled_region`."""
    assert instrument.response.optics
    rows, columns = (np.arange(part.start, part.stop) for part in modelled_region(instrument).slices)
    stack = image_stack(instrument, exposures, rows, columns)
    roots = predicted_roots(propagated_model(instrument.settings), instrument.response.optics, stack)
    return Compared(*((each**2 - stack.pedestal) * (stack.weights > 0) for each in (stack.roots, roots)))


def modelled_fields(instrument: Instrument, surfaces_m: RealArray) -> ComplexArray:
    """[2, K, y, x]: the dominant and the cross field over `modelled_region`."""
    region = modelled_region(instrument)
    pixels = np.argwhere(np.ones(region[2:])) + region[:2]
    fields = replace(instrument, pixels=pixels).model.fields(instrument.radians(surfaces_m))
    return np.reshape(fields, (2, len(surfaces_m), *region[2:]))
