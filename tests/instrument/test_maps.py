"""What an influence function's header says of its sampling."""

import numpy as np
import pytest
from astropy.io import fits

from labctl.errors import InputError
from labctl.instrument.maps import read_influence


def influence_file(folder, samples_per_pitch, *cards):
    line = np.exp(-0.5 * ((np.arange(6 * samples_per_pitch) / samples_per_pitch - 3) / 0.6) ** 2)
    fits.writeto(folder / "influence.fits", np.outer(line, line), fits.Header(list(cards)))
    return folder / "influence.fits"


@pytest.mark.parametrize(
    "cards",
    [
        [("PITCH", 22.0)],
        [("PITCH", 22, "pixels between actuators")],
        [("PITCH", 30), ("C2CDX_M", 2.2e-4), ("P2PDX_M", 1e-5)],
    ],
)
def test_the_sampling_is_read_from_the_header(tmp_path, cards):
    influence = read_influence(influence_file(tmp_path, 22, *cards), None)
    np.testing.assert_allclose(np.diff(influence.rows_pitches), 1 / 22)


@pytest.mark.parametrize(
    ("samples_per_pitch", "card"),
    [(22, (3e-4,)), (22, (300,)), (3, (2.5,)), (4, (5,)), (22, (20, "[mm]")), (22, ("300 um",))],
)
def test_a_pitch_that_may_be_a_length_is_not_taken_for_samples(tmp_path, samples_per_pitch, card):
    path = influence_file(tmp_path, samples_per_pitch, ("PITCH", *card))
    with pytest.raises(InputError, match="Set influence_samples_per_pitch"):
        read_influence(path, None)
    assert np.diff(read_influence(path, samples_per_pitch).rows_pitches) == pytest.approx(
        1 / samples_per_pitch
    )
