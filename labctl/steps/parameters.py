"""Parameter types that the built-in procedures share, with their ranges and descriptions."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.steps.hole.dark_hole import stored_hole_surface

TargetContrast = Annotated[
    float, Field(ge=1e-14, le=1e-3, description="Mean contrast at which digging stops.")
]
MaxIterations = Annotated[int, Field(ge=0, le=10_000, description="The most steps in one dig.")]
Regularisation = Annotated[
    tuple[Annotated[float, Field(ge=-10, le=2)], ...],
    BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value),
    Field(
        min_length=1, description="log10 at each iteration, relative to the strongest mode; the last repeats."
    ),
]
StartFrom = Annotated[Path | None, Field(description="An earlier run whose hole to start from.")]
Photons = Annotated[float, Field(ge=1e9, le=1e19, description="In a pixel at contrast 1, in each exposure.")]
Candidates = Annotated[int, Field(ge=2, le=500, description="crossed: probes to design.")]
ProbeCount = Annotated[int, Field(ge=2, le=13, description="crossed: probes to use.")]
Pairs = Annotated[int, Field(ge=2, le=16, description="offset: pairs of probes.")]
PairContrast = Annotated[float, Field(ge=1e-11, le=1e-5, description="offset: contrast of each probe.")]
OffsetDegrees = Annotated[float, Field(ge=1.5, le=25, description="offset: analyzer angle from crossed.")]


def check_parameters(settings: BenchSettings, parameters: dict[str, Any]) -> None:
    """What no single parameter's range can say."""
    if parameters.get("start_from") is not None:
        stored_hole_surface(settings, parameters["start_from"])
    if parameters.get("probes", 0) > parameters.get("candidates", 0):
        raise InputError("probes must not exceed candidates, from which they are chosen. Raise candidates.")
