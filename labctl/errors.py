"""The errors that an operator can act on. Each message names the cause and the cure."""


class LabctlError(Exception):
    """Shown to the operator as its message alone, with no traceback."""


class InputError(LabctlError):
    """A file, parameter or request is wrong."""


class LimitError(LabctlError):
    """The guard refused a command, and the device did not move."""


class DeviceError(LabctlError):
    """A device failed, fell silent, or did not do what it was told."""


class UnsafeError(DeviceError):
    """The bench is no longer known to be safe: an open interlock or a silent monitor."""


class MeasurementError(LabctlError):
    """The frames cannot give an answer: no light, a saturated hole, a failed calibration."""


class SaturationError(MeasurementError):
    """Even the dimmest frame that the bench can take is saturated."""


class RecordError(LabctlError):
    """A run folder or calibration cannot be written, read or continued."""


class Aborted(BaseException):
    """The operator stopped the run. Not an Exception, so that no script swallows it by accident."""


def describe_error(error: BaseException) -> str:
    return str(error) if isinstance(error, LabctlError) else f"{type(error).__name__}: {error}"
