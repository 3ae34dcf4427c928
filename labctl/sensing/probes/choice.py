"""The set of probes with the smallest worst-pixel Cramér-Rao bound."""

import math

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray

#: With more sets than this, the search is exhaustive for as many probes as fit, and greedy for the rest.
MAX_SETS = 2_000_000
_SETS_AT_ONCE = 1024
_SETS_TRIED = 12
_CASES_EACH = 2


def allowed_fields(unprobed_intensity: RealArray, phases: int = 12) -> ComplexArray:
    """M × phases: an unprobed exposure gives the size of the cross field, and leaves its phase open."""
    ring = np.exp(2j * np.pi * np.arange(phases) / phases)
    return np.asarray(np.sqrt(np.maximum(unprobed_intensity, 0))[:, None] * ring)


def fisher_terms(fields: ComplexArray, probe_cross: ComplexArray, other_light: RealArray) -> RealArray:
    """3 × K × cases: the xx, xy and yy information, for each photon at contrast 1, of K exposures.

    `fields` (M × phases) are the cases to guard against. `probe_cross` and `other_light` are K × M.
    """
    terms = np.empty((3, len(probe_cross), *fields.shape), np.float32)
    real, imaginary = fields.real.astype(np.float32), fields.imag.astype(np.float32)
    # An exposure at a time, which keeps the temporaries in the processor's cache.
    for index, (probe, other) in enumerate(
        zip(probe_cross.astype(np.complex64), other_light.astype(np.float32), strict=True)
    ):
        x, y = real + probe.real[:, None], imaginary + probe.imag[:, None]
        weight = 4 / (x * x + y * y + (other[:, None] + np.float32(1e-30)))
        terms[:, index] = weight * x * x, weight * x * y, weight * y * y
    return terms.reshape(3, len(probe_cross), -1)


def variance_bound(information: RealArray) -> RealArray:
    """The larger diagonal element of the inverse Fisher matrix."""
    xx, xy, yy = information.astype(float)
    return np.asarray(np.maximum(xx, yy) / np.maximum(xx * yy - xy * xy, 1e-300))


def _all_sets(count: int, size: int) -> IntegerArray:
    """size × sets: every combination, in lexical order."""
    sets = np.arange(count)[None]
    for _ in range(size - 1):
        successors = count - 1 - sets[-1]
        last = np.arange(successors.sum()) - np.repeat(np.cumsum(successors) - count, successors)
        sets = np.vstack([np.repeat(sets, successors, axis=1), last])
    return sets


def _variance_floor(shares: RealArray, sets: IntegerArray) -> RealArray:
    """sets × cases: just under `variance_bound`, from 3 × K × cases information in single precision."""
    information = shares.take(sets[0], axis=1)
    for members in sets[1:]:
        information += shares.take(members, axis=1)
    xx, xy, yy = information
    larger = np.maximum(xx, yy)
    # The extra on the determinant exceeds its rounding error.
    xx *= yy
    xx *= 1 + 1e-5
    xx -= np.square(xy, out=xy)
    larger /= np.maximum(xx, 1e-30, out=xx)
    return np.asarray(larger)


def _best_set(terms: RealArray, given: RealArray, size: int) -> list[int]:
    """Exhaustive, by branch and bound: a set's variance in any case is a lower bound on its worst."""
    shares = terms + given[:, None] / size
    sets = _all_sets(terms.shape[1], size)
    lower = np.zeros(sets.shape[1], np.float32)
    best, best_worst = sets[:, 0], np.inf
    # First the cases that are hard for an average probe, then those that were worst for the likeliest sets.
    cases = np.argsort(variance_bound(shares.mean(axis=1)))[-_SETS_TRIED:]
    stretches = np.array_split(np.arange(terms.shape[2]), min(_CASES_EACH, terms.shape[2]))
    while lower.size:
        in_cases = shares.take(cases, axis=2)
        for start in range(0, lower.size, _SETS_AT_ONCE):
            part = slice(start, start + _SETS_AT_ONCE)
            floors = np.ascontiguousarray(_variance_floor(in_cases, sets[:, part]).T)
            np.maximum(lower[part], floors.max(axis=0), out=lower[part])
        tried = np.argpartition(lower, min(_SETS_TRIED, lower.size - 1))[:_SETS_TRIED]
        floors = _variance_floor(shares, sets[:, tried])
        for members, floor in zip(sets.T[tried], floors.max(axis=1), strict=True):
            if floor < best_worst:
                worst = variance_bound(given + terms[:, members].sum(axis=1, dtype=float)).max()
                best, best_worst = (members, worst) if worst < best_worst else (best, best_worst)
        cases = np.unique([each[0] + floors[:, each[0] : each[-1] + 1].argmax(axis=1) for each in stretches])
        lower[tried] = np.inf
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
