"""A laboratory's own way to set an exposure time: here, a stream of one number."""

import importlib

import numpy as np


class Exposure:
    def __init__(self, module: str):
        self._image = importlib.import_module(module).Image()
        self._image.open("exptime")

    def set_exposure(self, exposure_s):
        self._image.write(np.full((1, 1), exposure_s))
        return self._image.copy().item()
