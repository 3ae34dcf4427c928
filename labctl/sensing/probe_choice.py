"""The set of probes with the smallest worst-pixel Cramér-Rao bound."""

import math

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.sensing.likelihood import intensity

#: With more sets than this, the search is exhaustive for as many probes as fit, and greedy for the rest.
MAX_SETS = 2_000_000


def allowed_fields(unprobed_intensity: RealArray, phases: int = 12) -> ComplexArray:
    """M × phases: an unprobed exposure gives the size of the cross field, and leaves its phase open."""
    ring = np.exp(2j * np.pi * np.arange(phases) / phases)
    return np.asarray(np.sqrt(np.maximum(unprobed_intensity, 0))[:, None] * ring)


def fisher_terms(fields: ComplexArray, probe_cross: ComplexArray, other_light: RealArray) -> RealArray:
    """3 × K × cases: the xx, xy and yy information, for each photon at contrast 1, of K exposures.

    `fields` (M × phases) are the cases to guard against. `probe_cross` and `other_light` are K × M.
    """
    total = fields + probe_cross[..., None]
    weight = 4 / (intensity(total) + other_light[..., None] + 1e-30)
    terms = np.array([weight * total.real**2, weight * total.real * total.imag, weight * total.imag**2])
    return terms.reshape(3, len(probe_cross), -1)


def variance_bound(information: RealArray) -> RealArray:
    """The larger diagonal element of the inverse Fisher matrix."""
    xx, xy, yy = information
    return np.asarray(np.maximum(xx, yy) / np.maximum(xx * yy - xy * xy, 1e-300))


def _all_sets(count: int, size: int) -> IntegerArray:
    """size × sets: every combination, in lexical order."""
    sets = np.arange(count)[None]
    for _ in range(size - 1):
        successors = count - 1 - sets[-1]
        last = np.arange(successors.sum()) - np.repeat(np.cumsum(successors) - count, successors)
        sets = np.vstack([np.repeat(sets, successors, axis=1), last])
    return sets


def _best_set(terms: RealArray, given: RealArray, size: int) -> list[int]:
    """Exhaustive, by branch and bound: one case's variance is a lower bound on every set's worst."""
    sets = _all_sets(terms.shape[1], size)
    lower = np.zeros(sets.shape[1])
    best, best_worst = sets[:, 0], np.inf
    while lower.size:
        promising = int(lower.argmin())
        variances = variance_bound(given + terms[:, sets[:, promising]].sum(axis=1))
        case = variances.argmax()
        if variances[case] < best_worst:
            best, best_worst = sets[:, promising], variances[case]
        # The case that is worst for this set is likely to rule out many others.
        in_case = np.ascontiguousarray(terms[:, :, case])
        information = given[:, case, None] + sum(in_case.take(members, axis=1) for members in sets)
        lower = np.maximum(lower, variance_bound(information))
        lower[promising] = np.inf
        alive = np.flatnonzero(lower < best_worst)
        sets, lower = sets.take(alive, axis=1), lower[alive]
    return [int(index) for index in best]


def choose_probes(terms: RealArray, given: RealArray, count: int) -> list[int]:
    """The `count` candidates that add most to the information `given` (3 × cases) in the worst case."""
    candidates = terms.shape[1]
    size = next(
        size for size in range(count, 0, -1) if math.comb(candidates, min(size, candidates // 2)) <= MAX_SETS
    )
    chosen = _best_set(terms, given, size)
    while len(chosen) < count:
        worst = variance_bound(terms + (given + terms[:, chosen].sum(axis=1))[:, None]).max(axis=1)
        worst[chosen] = np.inf
        chosen.append(int(worst.argmin()))
    return chosen
