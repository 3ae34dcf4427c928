"""The guard of the tunable filter. It also keeps the monitor at the filter's wavelength."""

import math

from labctl.bench.backend import tuning_range
from labctl.bench.band import Band, TuningRange
from labctl.bench.devices import TunableFilter
from labctl.bench.guard.monitor import GuardedMonitor
from labctl.bench.guard.supervisor import Guard, Supervisor
from labctl.errors import DeviceError, LimitError


class GuardedFilter(Guard[TunableFilter]):
    def __init__(self, device: TunableFilter, supervisor: Supervisor, monitor: GuardedMonitor) -> None:
        super().__init__("filter", device, supervisor)
        assert supervisor.settings.filter is not None
        self._settings, self._monitor = supervisor.settings.filter, monitor
        self._range: TuningRange | None = None
        #: As last commanded or read. None if it is not known.
        self.known_band: Band | None = None
        #: As last commanded, whatever a person has done since. The safe state forgets it.
        self.commanded_band: Band | None = None

    def tuning_range(self) -> TuningRange:
        """What the bench file, the backend and the device itself all allow."""
        if self._range is None:
            stated = tuning_range(self._supervisor.settings)
            with self._alone(), self._talking():
                self._range = stated.within(TuningRange(*getattr(self._device, "tuning_range", tuple)()))
        return self._range

    def set_band(self, centre_m: float, width_m: float) -> None:
        band = Band(self._number(centre_m, "the centre"), self._number(width_m, "the width"))
        self.tuning_range().require(band)
        with self._command():
            if self.commanded_band:
                self.band()
            self._supervisor.hold.refuse("a change of band")
            # First, since a meter may refuse the wavelength, and nothing has then moved.
            self._monitor.set_wavelength(band.centre_m)
            self.known_band = self.commanded_band = None
            with self._talking():
                self._device.set_band(*band)
                if not self._is_near(reported := self._read(), band):
                    raise DeviceError(
                        f"it reports {reported or 'no band'} when set to {band}; check it, and "
                        "filter.tolerance_m"
                    )
            self.known_band = self.commanded_band = band
            self._supervisor.note_move(self._settings.settle_s)
            self._tell("set_band", centre_m=band.centre_m, width_m=band.width_m)

    def band(self) -> Band | None:
        """(centre_m, width_m), as the filter reports them. None if it passes no known band."""
        with self._alone():
            with self._talking():
                band = self._read()
            if band != self.known_band and not self._is_near(band, self.known_band):
                if self.commanded_band:
                    self._supervisor.hold.place("the filter left its band")
                self.known_band = band
        self._tell("band", band=band and list(band))
        return band

    def return_to(self, band: Band) -> None:
        """It does not move if it was last set so, and still is."""
        if self.known_band != band or not self._is_near(self.band(), band):
            self.set_band(*band)
        else:
            self._monitor.set_wavelength(band.centre_m)
            self.commanded_band = band

    def check_for_emission(self) -> None:
        """The cap on the power holds only within the limits, and the filter's last user had others."""
        if (band := self.band()) is None:
            return
        limits, (lower_m, upper_m) = self.tuning_range(), band.edges_m
        excess_m = max(
            limits.min_wavelength_m - lower_m,
            upper_m - limits.max_wavelength_m,
            (band.width_m - limits.max_width_m) / 2,
        )
        if excess_m > self._settings.tolerance_m:
            raise LimitError(
                f"emission refused: the filter is at {band}, and may pass up to "
                f"{1e9 * limits.max_width_m:g} nm between {1e9 * limits.min_wavelength_m:g} and "
                f"{1e9 * limits.max_wavelength_m:g} nm; set its band first"
            )

    def enter_safe_state(self) -> None:
        self.commanded_band = None
        super().enter_safe_state()

    def _read(self) -> Band | None:
        if (reported := self._device.band()) is None:
            return None
        band = Band(*map(float, reported))
        if not (0 < band.centre_m < math.inf and 0 <= band.width_m < math.inf):
            raise DeviceError(f"it reports a band at {band}; restart it")
        return band

    def _is_near(self, one: Band | None, other: Band | None) -> bool:
        if one is None or other is None:
            return False
        return all(
            abs(edge_m - other_m) <= self._settings.tolerance_m
            for edge_m, other_m in zip(one.edges_m, other.edges_m, strict=True)
        )
