"""Generated cameras and scenes: light is never called broken, and lost data always are."""

from typing import NamedTuple

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from labctl.sensing import broken_frames


class Camera(NamedTuple):
    shape: tuple[int, int]
    seed: int
    bias: float
    read_noise: float
    gain: float
    unused_bits: int
    ceiling: int
    mean_e: float

    def frames(self, count, blemishes=()):
        """Of one speckle pattern, with hot pixels, noise that whole rows share, and a flux that wanders."""
        random = np.random.default_rng(self.seed)
        pupil = random.normal(size=(2, *(max(each // 3, 2) for each in self.shape)))
        light = np.abs(np.fft.fft2(pupil[0] + 1j * pupil[1], self.shape)) ** 2
        light *= self.mean_e / light.mean()
        row = random.integers(self.shape[0])
        if "field stop" in blemishes:
            light[row:] = 0
        if "spike" in blemishes:
            light[row] = 1.01 * self.ceiling * self.gain
        light += (random.random(self.shape) < 0.005) * 300 * self.gain
        for _ in range(count):
            counts = random.poisson(light * random.normal(1, 0.01)) / self.gain + self.bias
            counts += self.read_noise * (
                random.normal(size=self.shape) + 0.2 * random.normal(size=(len(light), 1))
            )
            if "cosmic ray" in blemishes:
                counts[random.integers(self.shape[0]), 1 : random.integers(2, self.shape[1])] = self.ceiling
            if "dead row" in blemishes:
                counts[row] = 0
            yield (
                np.clip(np.rint(counts), 0, self.ceiling).astype(int) >> self.unused_bits << self.unused_bits
            ) * 1.0


def cameras(biases, means_e):
    return st.builds(
        Camera,
        shape=st.tuples(st.integers(5, 70), st.integers(5, 70)),
        seed=st.integers(0, 2**32),
        bias=st.sampled_from(biases),
        read_noise=st.sampled_from([0.0, 0.3, 1.0, 3.0, 30.0]),
        gain=st.sampled_from([0.25, 1.0, 8.0]),
        unused_bits=st.sampled_from([0, 4]),
        ceiling=st.sampled_from([4095, 65535]),
        mean_e=st.sampled_from(means_e),
    )


def is_broken(before, frame, after, camera):
    flat = broken_frames.flat_stretches(frame)
    stale = broken_frames.stale_stretches(frame, before, camera.gain)
    return broken_frames.contradicts_flat(after, frame, flat) or broken_frames.contradicts_stale(
        after, frame, stale
    )


@settings(max_examples=300)
@given(
    cameras([-60.0, -3.0, 0.0, 2.5, 504.0], [0.0, 0.1, 1.0, 4.0, 100.0, 3e3, 1e5, 1e7]),
    st.sets(st.sampled_from(["field stop", "spike", "cosmic ray", "dead row"])),
)
def test_light_is_never_broken(camera, blemishes):
    before, frame = camera.frames(2, blemishes)
    # A second ray, just along a stretch that is suspected, would cost one needless retake.
    after = list(camera.frames(3, blemishes - {"cosmic ray"}))[-1]
    assert not is_broken(before, frame, after, camera)
    (bias,) = camera._replace(mean_e=0.0).frames(1, blemishes & {"dead row"})
    assert not broken_frames.is_below_black(bias, frame, broken_frames.flat_stretches(frame))


@settings(max_examples=150)
@given(cameras([100.0, 504.0], [0.0, 10.0, 200.0]) | cameras([0.0], [1e6]), st.booleans(), st.data())
def test_any_lost_lines_are_found_however_the_sensor_lies(camera, is_transposed, data):
    before, frame, after = camera.frames(3)
    first = data.draw(st.integers(0, len(frame) - 1))
    fill = data.draw(st.sampled_from([0, camera.ceiling] if camera.bias else [0]))
    frame[first : data.draw(st.integers(first + 1, len(frame)))] = fill
    frames = [each.T.copy() if is_transposed else each for each in (before, frame, after)]
    assert is_broken(*frames, camera)


@given(cameras([100.0, 504.0], [0.0, 200.0]), st.data())
def test_a_lost_packet_is_below_black_wherever_it_begins(camera, data):
    camera = camera._replace(shape=(camera.shape[0], camera.shape[1] + 43), read_noise=camera.read_noise / 3)
    (frame,), (bias,) = camera.frames(1), camera._replace(mean_e=0.0).frames(1)
    first = data.draw(st.integers(0, frame.size - 47))
    frame.flat[first : data.draw(st.integers(first + 47, frame.size))] = 0
    assert broken_frames.is_below_black(bias, frame, broken_frames.flat_stretches(frame))


@given(cameras([0.0, 504.0], [3e3]), st.floats(0.0, 0.7))
def test_lines_left_from_the_frame_before_are_found(camera, share):
    assume(min(camera.shape) >= 12)
    camera = camera._replace(gain=1.0, unused_bits=0, ceiling=65535)
    before, frame, after = camera.frames(3)
    first = int(share * len(frame))
    frame[first:] = before[first:]
    assert is_broken(before, frame, after, camera)
