"""Fresnel reflection from a metal under clear layers. Fields vary as exp(j(kz − ωt))."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from labctl.arrays import ComplexArray, RealArray


@dataclass(frozen=True)
class Coating:
    metal_index: complex
    #: (index, thickness in wavelengths) of each layer, outermost first.
    layers: Sequence[tuple[float, float]] = ()


def reflection_coefficients(coating: Coating, cos_incidence: RealArray) -> tuple[ComplexArray, ComplexArray]:
    """(rs, rp), signed so that a perfect conductor has (−1, +1)."""
    indices = [1.0 + 0j, *(complex(index) for index, _ in coating.layers), coating.metal_index]
    normal_wavenumbers = [np.sqrt(index**2 - 1 + cos_incidence**2) for index in indices]

    def reflect(admittances: list[ComplexArray]) -> ComplexArray:
        interfaces = [(a - b) / (a + b) for a, b in pairwise(admittances)]
        total = interfaces[-1]
        for layer in reversed(range(len(coating.layers))):
            echo = total * np.exp(4j * np.pi * coating.layers[layer][1] * normal_wavenumbers[layer + 1])
            total = (interfaces[layer] + echo) / (1 + interfaces[layer] * echo)
        return np.asarray(total)

    return reflect(normal_wavenumbers), reflect(
        [wavenumber / index**2 for wavenumber, index in zip(normal_wavenumbers, indices, strict=True)]
    )
