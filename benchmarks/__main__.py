"""`python -m benchmarks [GROUP ...]` prints one Markdown table, and fails if a target is missed."""

import importlib
import os
import sys
import tempfile

GROUPS = ("recipe", "against_hcipy", "exposures", "processes", "scale", "remote")


def main() -> None:
    groups = sys.argv[1:] or GROUPS
    if unknown := set(groups) - set(GROUPS):
        sys.exit(f"error: no such group: {', '.join(sorted(unknown))}. There are: {', '.join(GROUPS)}.")
    print("| Work | Measured | Target | Met |\n|---|---|---|---|", flush=True)
    all_met = True
    with tempfile.TemporaryDirectory() as home:
        os.environ["LABCTL_HOME"] = home
        for group in groups:
            for row in importlib.import_module(f"benchmarks.{group}").rows():
                print(
                    f"| {row.work} | {row.measured} | {row.target} | {'yes' if row.met else 'NO'} |",
                    flush=True,
                )
                all_met &= row.met
    sys.exit(0 if all_met else 1)


main()
