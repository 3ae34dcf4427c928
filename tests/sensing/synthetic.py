"""Measurements with known answers, made by Jones matrices rather than the estimator's formula."""

import numpy as np

from labctl.sensing.regression.measurement import Measurement

LEAKAGE = 5e-6


def speckles(generator, shape, contrast):
    return np.sqrt(contrast / 2) * (generator.standard_normal(shape) + 1j * generator.standard_normal(shape))


def observe(generator, dominant, cross, angle_deg, photons, background=0.0, read_noise=0.0):
    angle = np.radians(angle_deg)
    turn = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])
    fields = np.einsum("oip,ipm->opm", turn, np.array([dominant, cross]))
    mean = photons[:, None] * (abs(fields[0]) ** 2 + LEAKAGE * abs(fields[1]) ** 2) + background
    return generator.poisson(mean) + read_noise * generator.standard_normal(mean.shape)


def crossed(seed, pixels=200, probes=4, photons=1e15, angle_error_deg=0.0, probe_error=0.0, **noise):
    generator = np.random.default_rng(seed)
    cross, dominant = speckles(generator, pixels, 1e-11), speckles(generator, pixels, 1e-10)
    around = generator.random(pixels) + np.arange(probes)[:, None] / max(probes, 3)
    probe_cross = np.vstack([np.zeros(pixels), 5e-6 * np.exp(2j * np.pi * around)])
    probe_dominant = np.vstack([np.zeros(pixels), speckles(generator, (probes, pixels), 5e-7)])
    true_probe = probe_cross * (1 + speckles(generator, probe_cross.shape, probe_error**2))
    doses, angles = np.full(probes + 1, photons), np.full(probes + 1, angle_error_deg)
    counts = observe(generator, dominant + probe_dominant, cross + true_probe, angles, doses, **noise)
    return Measurement(counts, doses, dominant, probe_dominant, probe_cross, LEAKAGE, **noise), cross


def offset(seed, pixels=200, pairs=4, angle_error_deg=0.0, probe_error=0.0, cross_sign=1):
    """Parallel, +θ and −θ. The dominant field is given with an error of a third."""
    generator = np.random.default_rng(seed)
    cross, dominant = speckles(generator, pixels, 1e-11), speckles(generator, pixels, 1e-10)
    probes = 1.4e-4 * np.exp(
        2j * np.pi * (generator.random(pixels) + np.arange(pairs)[:, None] / (2 * pairs))
    )
    true_probes = probes * (1 + speckles(generator, probes.shape, probe_error**2))
    crosses = speckles(generator, probes.shape, 2e-13)

    def laid_out(fields):
        return np.vstack([np.zeros(pixels), *[fields, -fields] * 3])

    angles = np.array([90.0, *np.repeat([90.0, 5.7, -5.7], 2 * pairs)])
    photons = np.where(angles == 90, 1e13, 1e15)
    true_cross = cross + cross_sign * laid_out(crosses)
    counts = observe(
        generator, dominant + laid_out(true_probes), true_cross, angles + angle_error_deg, photons
    )
    given = dominant + speckles(generator, pixels, 1e-11)
    return Measurement(counts, photons, given, laid_out(probes), laid_out(crosses), LEAKAGE, angles), cross
