from labctl.engine import Lab


def procedure(lab: Lab, lines: int = 10) -> None:
    """Log long numbered lines."""
    for number in range(lines):
        lab.log(f"{number} {'x' * 10_000}")
