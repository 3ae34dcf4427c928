"""A report as a reader meets it, and folders made without a run."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np

from labctl.records.atomic import write_json
from labctl.records.folder import RunFolder
from labctl.records.result import StoredTruth, write_result, write_truth
from labctl.report import write_report
from labctl.sensing.regression.estimate import Estimate


class Page(HTMLParser):
    def __init__(self, folder, is_whole=True):
        super().__init__()
        self.tags, self.sections, self.addresses, self.figures, self.text = set(), [], [], {}, ""
        self.feed(write_report(folder).read_text("utf-8"))
        self.text = self.text.replace("\u00a0", " ")
        assert ("Missing from this page" not in self.top) == is_whole, self.top

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.addresses += [attributes[key] for key in ("src", "href") if key in attributes]
        if tag == "nav":
            self.top = self.text
        if tag == "section":
            self.sections.append(attributes["id"])
        if tag == "img":
            drawing = ElementTree.fromstring(base64.b64decode(attributes["src"].partition(",")[2]))
            self.figures[attributes["alt"]] = [each.text for each in drawing.findall(".//{*}text")]

    def handle_data(self, text):
        self.text += text


def noisy_estimate(count, phase_rad=0.0):
    """An estimate with honest, unequal error bars, and a truth that is turned by `phase_rad`."""
    random = np.random.default_rng(0)
    truth = 3e-6 * (random.standard_normal(count) + 1j * random.standard_normal(count))
    sigma_re, sigma_im = np.full(count, 1e-7), np.full(count, 4e-7)
    cross = truth + sigma_re * random.standard_normal(count) + 1j * sigma_im * random.standard_normal(count)
    flags = np.zeros(count, int)
    estimate = Estimate(
        cross, sigma_re, sigma_im, sigma_re, sigma_im, flags, 2 * truth, 1.0, count, 0.0, np.zeros(0), ()
    )
    return estimate, truth * np.exp(1j * phase_rad)


def folder_with(path, estimate, pixels=None, truth=None, **summary):
    """As `labctl regress` leaves it when there is no bench."""
    folder = RunFolder(path)
    write_json(folder.description_path, {"format_version": 1, "procedure": "regress", "bench": None})
    folder.write_summary({"status": "completed", "warnings": [], **summary})
    write_result(folder.result_path, estimate, pixels, None)
    if truth is not None:
        write_truth(folder.truth_path, StoredTruth(truth, truth, pixels), tuple(pixels.max(axis=0) + 1))
    return path
