from labctl.engine import Lab


def procedure(lab: Lab, text: str = "Is the lid closed?") -> None:
    """Ask, with the laser on."""
    lab.laser.set_power(0.05)
    lab.laser.set_emission(True)
    lab.take_frame(1e-3)
    lab.summarize(reply=lab.ask(text))
