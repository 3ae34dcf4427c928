"""run.json and summary.json, read without NumPy, which a server and a listing do not need.

The summary is absent while a run goes on, and after a crash. A figure that is not finite is `null`. The
procedure adds its own keys to `status`, `error`, `warnings`, `procedure`, `bench`, `seed` and `contrast`.

- `result_trusted`: the result passed its tests. Otherwise the error bars may not cover the truth.
- `error_budget`: each term of σ, as an rms relative to the field. They add in quadrature to `relative_sigma`.
- `polarizer_share`: the polarizers' own field over the bench's, rms, or its upper limit if none was seen.
- `may_be_conjugated`: true until the mirror's sign is settled.
- `relative_error`, `error_over_sigma`: on a simulated bench, rms values against the truth, with a common
  phase and its slope removed.
- `prediction`, `prediction_relative_difference`, `prediction_difference_over_sigma`: a Jones pupil's test.
- `hold_kept`, `hold_hours`, `hold_limit`, `hold_worst_contrast`, `hold_probes`, `unheld_contrast` and
  `star_drift_lambda_over_d`: how a hold went. `contrast` is then the first one.
- `steps`: each one's `calls`, `duration_s` (real time) and `bench_time_s`. A nested step is `outer/inner`.
- `run`: `frames`, `duration_s` and `resumes`.
"""

from pathlib import Path
from typing import Any

from labctl.errors import RecordError
from labctl.records.atomic import read_json
from labctl.records.pack import require_folder

FORMAT_VERSION = 1


def read_description(run: Path) -> dict[str, Any]:
    if not (run / "run.json").is_file():
        require_folder(run)
        cause = "it has no run.json" if run.is_dir() else "there is no such folder"
        raise RecordError(f"{run} is not a run: {cause}. `labctl runs` lists past runs.")
    return read_json(run / "run.json", FORMAT_VERSION)


def read_summary(run: Path) -> dict[str, Any]:
    return read_json(run / "summary.json", FORMAT_VERSION) if (run / "summary.json").is_file() else {}
