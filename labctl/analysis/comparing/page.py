"""A comparison for people: a table of its figures, and a self-contained page with its maps."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from labctl.analysis.comparing.fields import Comparison
from labctl.analysis.comparing.stored_fields import Measured
from labctl.arrays import RealArray
from labctl.report.drawing import markup

_NOTICES = {"agrees": "good", "disagrees": "error", "inconclusive": "warning"}


def figure_rows(comparison: Comparison) -> list[tuple[str, str]]:
    each, slope = comparison, comparison.phase_slope_deg_per_pixel
    return [
        ("pixels used", f"{each.used.sum()} of {each.used.size}"),
        ("complex correlation", f"{each.correlation:.6f}"),
        ("scale of the field", f"{each.scale:.5g} ± {each.scale_sigma:.2g}"),
        ("common phase", f"{each.phase_deg:.2f}°"),
        (
            "slope of the phase",
            f"{slope[1]:+.3f}° a pixel along x, {slope[0]:+.3f}° along y" if slope else "not fitted",
        ),
        ("residual, rms", f"{100 * each.relative_residual:.3g} % of the measured field"),
        ("χ²", f"{each.chi_square:.5g} for {each.degrees_of_freedom} degrees of freedom"),
        (
            "reduced χ²",
            f"{each.reduced_chi_square:.3g} (limit {each.reduced_chi_square_limit:.3g}); "
            f"{each.scaled_reduced_chi_square:.3g} with the scale fitted",
        ),
        (
            "intensity, mean",
            f"{each.measured_intensity_mean:.4g} measured, {each.reference_intensity_mean:.4g} reference",
        ),
        (
            "intensity, variance",
            f"{each.measured_intensity_variance:.4g} measured, "
            f"{each.reference_intensity_variance:.4g} reference",
        ),
    ]


def comparison_page(
    measured: Measured, reference_name: str, comparison: Comparison, warnings: Sequence[str]
) -> bytes:
    notices = [
        markup.notice(_NOTICES[comparison.verdict], "Verdict.", comparison.explanation),
        *(markup.notice("warning", "Warning.", text) for text in warnings),
    ]
    picture = markup.figure(
        f"data:image/png;base64,{base64.b64encode(_picture(measured, comparison)).decode()}",
        "The two cross fields and their residual",
        "Fields are in √contrast. The reference is turned by the fitted phase, and not scaled.",
    )
    body = "".join([*notices, markup.table(figure_rows(comparison)), picture])
    return markup.document(f"{measured.path} against {reference_name}", body)


def _picture(measured: Measured, comparison: Comparison) -> bytes:
    from matplotlib.colors import LogNorm, Normalize
    from matplotlib.figure import Figure

    used = comparison.used
    own = np.where(used, measured.estimate.cross, np.nan)
    other = own - comparison.residual
    figure = Figure(figsize=(13, 7.4), layout="constrained")
    top, bottom = figure.subplots(2, 3)

    brightest = max(np.nanmax(np.abs(own) ** 2), np.nanmax(np.abs(other) ** 2))
    for axes, title, field in zip(
        top, ("Measured", "Reference", "Residual"), (own, other, comparison.residual), strict=True
    ):
        intensity = np.abs(field) ** 2
        # A side that is far fainter than the other gets a scale of its own, or it would be black.
        peak = np.nanmax(intensity) if 0 < np.nanmax(intensity) < brightest / 30 else brightest
        _map(
            axes,
            measured,
            intensity,
            f"{title} intensity",
            unit="contrast",
            norm=LogNorm(peak / 1e3, peak),
            colours="inferno",
        )
    pulls = comparison.residual_over_sigma
    size = np.abs(pulls) / np.sqrt(2)
    _map(
        bottom[2],
        measured,
        size,
        "Residual over its error bar",
        unit="σ",
        norm=Normalize(0, max(3, np.nanmax(size))),
        colours="viridis",
    )

    for part, name in ((np.real, "real"), (np.imag, "imaginary")):
        bottom[0].plot(part(other[used]), part(own[used]), ".", markersize=4, label=name)
    bottom[0].axline((0, 0), slope=1, color="black", linewidth=0.8, label="equal")
    bottom[0].set(title="Field in each pixel", xlabel="reference (√contrast)", ylabel="measured (√contrast)")
    bottom[0].legend()

    parts = np.concatenate([pulls[used].real, pulls[used].imag])
    reach = max(4.0, np.abs(parts).max())
    bottom[1].hist(parts, bins=41, range=(-reach, reach), density=True, label="real and imaginary parts")
    line = np.linspace(-4, 4, 200)
    height = bottom[1].get_ylim()[1]
    bottom[1].plot(line, np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi), color="black", label="error bars alone")
    bottom[1].set(title="Residuals", xlabel="residual (σ)", ylabel="density (1/σ)", ylim=(0, 1.3 * height))
    bottom[1].legend(loc="upper right")

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _map(
    axes: Any, measured: Measured, values: RealArray, title: str, unit: str, norm: Any, colours: str
) -> None:
    if measured.pixels is None:
        axes.plot(values, ".", markersize=4)
        is_logarithmic = unit == "contrast" and np.nanmax(values) > 0
        axes.set(
            title=title, xlabel="pixel number", ylabel=unit, yscale="log" if is_logarithmic else "linear"
        )
        return
    first, last = measured.pixels.min(axis=0), measured.pixels.max(axis=0)
    image = np.full(last - first + 1, np.nan)
    image[*(measured.pixels - first).T] = np.maximum(values, norm.vmin)
    edges = np.array([first - 0.5, last + 0.5])
    labels = "column (pixels)", "row (pixels)"
    if measured.bench is not None:
        camera = measured.bench.camera
        edges, labels = (edges - camera.star) / camera.pixels_per_lambda_over_d, ("x (λ/D)", "y (λ/D)")
    shown = axes.imshow(image, origin="lower", extent=(*edges[:, 1], *edges[:, 0]), norm=norm, cmap=colours)
    axes.set(title=title, xlabel=labels[0], ylabel=labels[1], facecolor="#dddddd")
    axes.figure.colorbar(shown, ax=axes, label=unit)
