"""Where scripts written for release 1.0 find `Estimate` and `Flag`. `labctl.analysis` has them too."""

from labctl.sensing.regression.estimate import Estimate, Flag

__all__ = ["Estimate", "Flag"]
