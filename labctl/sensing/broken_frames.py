"""Finding the parts of a frame that cannot be light, as when a camera's data are lost on the way.

Light has noise, so a stretch of pixels neither holds one value nor repeats the frame before. A clipped black
level, saturation and dead pixels do so too, but they do it again in the next frame. So a stretch is only
suspected here, and is broken once another frame of the same light contradicts it.

Stretches are N × 24 indices into the flattened frame. A shorter line is one stretch, with pixels repeated.
"""

from collections.abc import Callable, Iterator

import numpy as np

from labctl.arrays import BooleanArray, IntegerArray, RealArray

#: Clipped noise is the worst case. It gives this many zeros, with only the second number or fewer among the
#: pixels beside them and among the same pixels of the next frame, in fewer than one place in 10¹⁵.
_LENGTH, _EXCEPTIONS = 24, 2
_SHORT_LINE, _SHORTEST_LINE = 12, 4
#: A frame with this share of its pixels alike is blank. The rest may be hot, or hold a frame counter.
_BLANK_SHARE = 0.99
#: A pixel with this much photon noise, in steps of the count, repeats once in 18 frames.
_NOISY_STEPS, _NOISY_PIXELS = 5.0, 12
NO_STRETCHES: IntegerArray = np.empty((0, _LENGTH), int)


def flat_stretches(counts: RealArray) -> IntegerArray:
    """Those of one value that are unlike the line beside them, or that lie in a blank frame."""
    is_blank = np.mean(counts == counts.flat[counts.size // 2]) >= _BLANK_SHARE
    found = [NO_STRETCHES]
    for image, lines, along, stretches in _runs(counts, lambda image: image[:, 1:] == image[:, :-1]):
        is_suspect = np.full(len(stretches), is_blank)
        for side in () if is_blank else (-1, 1):
            beside = image[np.clip(lines + side, 0, len(image) - 1), along]
            is_darker, is_brighter = _compared(counts, stretches, beside)
            # A cosmic ray or a spike of the star can saturate part of a line.
            is_suspect |= is_darker | (is_brighter & (np.ptp(image, axis=1) == 0)[lines[:, 0]])
        found.append(stretches[is_suspect])
    return np.concatenate(found)


def stale_stretches(counts: RealArray, before: RealArray, electrons_per_count: float) -> IntegerArray:
    """Those that repeat the frame before, though they hold too much light for that to be chance."""
    found = [NO_STRETCHES]
    for *_, stretches in _runs(counts == before, lambda repeats: repeats[:, 1:] & repeats[:, :-1]):
        values = counts.flat[stretches]
        noise = np.sqrt((values - values.min(axis=1, keepdims=True)) / electrons_per_count)
        # The brightest may be saturated, and have no photon noise.
        is_noisy = (noise >= _NOISY_STEPS * _caution(counts) * _step(counts)) & (values < 0.9 * counts.max())
        found.append(stretches[is_noisy.sum(axis=1) >= _NOISY_PIXELS])
    return np.concatenate(found)


def contradicts_flat(other: RealArray, counts: RealArray, stretches: IntegerArray) -> bool:
    """Whether another frame of the same light is at quite another level in any of them."""
    return bool(np.any(_compared(counts, stretches, other.flat[stretches])))


def contradicts_stale(other: RealArray, counts: RealArray, stretches: IntegerArray) -> bool:
    """Whether another frame shows the noise that any of them lacks."""
    return bool(np.any(np.mean(other.flat[stretches] != counts.flat[stretches], axis=1) > 0.5))


def is_below_black(bias: RealArray, counts: RealArray, stretches: IntegerArray) -> bool:
    """Whether any holds under half of what the camera gives with no light, which no drift explains."""
    return bool(np.any(_compared(counts, stretches, bias.flat[stretches] / 2)[0]))


def _compared(
    counts: RealArray, stretches: IntegerArray, others: RealArray
) -> tuple[BooleanArray, BooleanArray]:
    """Which flat stretches are darker than their `others`, and which far brighter."""
    level, others = counts.flat[stretches[:, 0]], np.sort(others, axis=1)
    # A quiet camera's lines can differ by a step. A saturated line can dim a little in the next frame.
    margin = _step(counts) + 2 * _caution(counts)
    return level < others[:, _EXCEPTIONS] - margin, level / 2 > others[:, _LENGTH // 2] + margin


def _step(counts: RealArray) -> int:
    """Of the count: a camera may leave up to eight low bits unused."""
    used_bits = int(np.bitwise_or.reduce(counts.astype(np.int64), axis=None))
    return min(used_bits & -used_bits, 256) or 1


def _caution(counts: RealArray) -> float:
    """Above 1 for a frame with short lines, where chance does more."""
    return float(_SHORT_LINE / np.clip(min(counts.shape), _SHORTEST_LINE, _SHORT_LINE)) ** 2


def _runs(
    frame: RealArray, link: Callable[[RealArray], BooleanArray]
) -> Iterator[tuple[RealArray, IntegerArray, IntegerArray, IntegerArray]]:
    """Stretches in which `link` joins each pixel to the next. Of a long run, only enough to cover it.

    Along rows, then along columns, since the sensor may be transposed. Each time it gives the frame turned
    that way, the two indices into that, and the stretches.
    """
    for image, (line_step, pixel_step) in ((frame, (frame.shape[1], 1)), (frame.T, (1, frame.shape[1]))):
        length = min(image.shape[1], _LENGTH)
        holds, links = link(image), 1
        while links < length - 1:
            step = min(links, length - 1 - links)
            holds, links = holds[:, :-step] & holds[:, step:], links + step
        if length < _SHORTEST_LINE or not holds.any():
            continue
        is_inner = np.zeros_like(holds)
        is_inner[:, 1:-1] = holds[:, :-2] & holds[:, 2:]
        is_inner[:, ::length] = False
        lines, starts = np.argwhere(holds & ~is_inner).T[:, :, None]
        along = starts + np.arange(_LENGTH) % length
        yield image, lines, along, lines * line_step + along * pixel_step
