"""The lab as the steps see it while they work in one of a run's several bands."""

from typing import Any

from labctl.bench.band import Band, band_label
from labctl.engine.scripting.lab import Lab
from labctl.records.atomic import plain
from labctl.records.folder import RunFolder
from labctl.records.frames import band_cards


class BandLab(Lab):
    """Its settings are those of the band, and what it keeps and summarizes goes under the band's name.

    The main band's also goes where that of a run with one band does.
    """

    def __init__(self, lab: Lab, band: Band, *, is_main: bool = False) -> None:
        vars(self).update(vars(lab))
        self.settings = lab.settings.in_band(band)
        self._label, self._is_main = band_label(band.centre_m), is_main
        self._cards = {**self._cards, **band_cards(band)}

    def _shelves(self) -> list[RunFolder]:
        folder = self._recorder.folder
        return [folder.in_band(self._label), *[folder] * self._is_main]

    def _say(self, kind: str, text: str, **how: Any) -> None:
        super()._say(kind, f"{self._label}: {text}", **how)

    def progress(self, label: str, done: int, total: int) -> None:
        super().progress(f"{label} ({self._label})", done, total)

    def summarize(self, /, **values: Any) -> None:
        centre = {"wavelength_m": self.settings.optics.wavelength_m}
        self._sequencer.note("summary", values=plain(centre | values), band=self._label)
        if self._is_main:
            super().summarize(**values)
