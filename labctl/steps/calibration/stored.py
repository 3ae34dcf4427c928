"""How a run uses, checks and stores calibrations of any kind, and says what it did."""

from collections.abc import Callable, Collection
from dataclasses import field, make_dataclass
from datetime import datetime
from typing import Any, TypeVar

from labctl.engine import Lab, step
from labctl.errors import RecordError
from labctl.records.calibrations import StoredCalibration
from labctl.records.folder import RunFolder
from labctl.steps.calibration.kinds import KINDS, Found, Kind, find

Value = TypeVar("Value")
#: Tests a stored value on fresh frames. It returns the value, which it may update, or says why it fails.
Check = Callable[[Value], Value | str]


def _field(kind: Kind[Any]) -> str:
    # Unfinished runs of labctl 1.0 hold these two names.
    names = {"crossed-position": "crossed_deg", "jones-pupil": "jones"}
    return names.get(kind.name, kind.name.replace("-", "_"))


# The result of a step must name the type of each value, so it has a field for each kind.
_Usable: Any = make_dataclass(
    "_Usable",
    [
        ("dates", dict[str, str]),
        ("objections", dict[str, str] | None, field(default=None)),
        *((_field(kind), kind.value_type | None, field(default=None)) for kind in KINDS),
    ],
)


def predates_checks(lab: Lab) -> bool:
    """Whether release 1.0 or 1.1 began this run. A resume must then leave out the steps that they lacked."""
    # Both called themselves so.
    return bool(RunFolder(lab.folder).description()["versions"]["labctl"] == "1.0.0")


class StoredCalibrations:
    """The calibrations that were stored when it was made. `retake` names kinds to take afresh."""

    def __init__(self, lab: Lab, retake: Collection[str] = ()) -> None:
        self._lab, self._retake, self._usable = lab, retake, _look_up(lab)
        self._dates: dict[str, str] = {}

    def obtain(self, kind: Kind[Value], take: Callable[[], Value], check: Check[Value]) -> Value:
        """The stored value if it passes its check. Otherwise a new one, which is stored."""
        value = "it was asked for" if kind.name in self._retake else self._checked(kind, check)
        if not isinstance(value, str):
            return self._used(kind, value, self._usable.dates[kind.name])
        self._lab.log(f"Taking the {kind.name} calibration: {value}.")
        taken = take()
        return self._used(kind, taken, keep_calibration(self._lab, kind, taken))

    def if_stored(self, kind: Kind[Value], check: Check[Value]) -> Value | None:
        """For a kind that only the procedure of its name takes."""
        value = self._checked(kind, check)
        if not isinstance(value, str):
            return self._used(kind, value, self._usable.dates[kind.name])
        if (
            kind.name in self._usable.dates
            and RunFolder(self._lab.folder).description()["procedure"] != kind.name
        ):
            self._lab.warn(
                f"The stored {kind.name} calibration is not used: {value}. Run the procedure {kind.name} to "
                "measure it again."
            )
        return None

    def _checked(self, kind: Kind[Value], check: Check[Value]) -> Value | str:
        known = getattr(self._usable, _field(kind))
        if known is None or kind.name not in self._usable.dates:
            return str((self._usable.objections or {}).get(kind.name, Found().objection))
        value = check(known)
        if isinstance(value, str):
            return f"the stored one no longer holds, since {value}"
        taken = datetime.fromisoformat(self._usable.dates[kind.name].replace("-", ""))
        self._lab.log(f"Using the {kind.name} calibration of {taken:%Y-%m-%d %H:%M} UTC.")
        return value

    def _used(self, kind: Kind[Value], value: Value, date: str) -> Value:
        self._dates[kind.name] = date
        self._lab.keep(f"calibration_{kind.name}", value)
        self._lab.summarize(calibrations=dict(self._dates))
        return value


@step
def _look_up(lab: Lab) -> _Usable:
    values, dates, objections = {}, {}, {}
    for kind in KINDS:
        found = find(lab.calibration_store, kind, lab.clock.now_s())
        if found.is_damaged:
            lab.warn(f"There is no {kind.name} calibration to use: {found.objection}")
        if found.stored:
            dates[kind.name] = found.stored.date
        if found.objection:
            objections[kind.name] = found.objection.rstrip(".")
        elif found.stored:
            values[_field(kind)] = found.stored.value
    return _Usable(dates, objections, **values)


@step
def keep_calibration(lab: Lab, kind: Kind[Value], value: Value, is_refinement: bool = False) -> str:
    """Store it for later runs, and return its date. A refinement is as old as what it refines."""
    store, taken_s = lab.calibration_store, lab.clock.now_s()
    if is_refinement and (earlier := find(store, kind, taken_s).stored):
        taken_s = earlier.taken_s
    stored = StoredCalibration(
        kind.name, lab.settings.name, store.fingerprint, taken_s, str(lab.folder), value, store.conditions
    )
    try:
        lab.detail(f"Stored {store.add(stored)}")
    except (OSError, RecordError) as error:
        lab.warn(f"The {kind.name} calibration could not be stored for later runs: {error}")
    return stored.date
