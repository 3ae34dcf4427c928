"""`labctl view`: its pictures and its web server."""

import base64
import contextlib
import http.client
import json

import numpy as np
import pytest

from labctl.remote.view.page_server import PageServer, server_state
from labctl.remote.view.pictures import BLANK, log_picture, outline, signed_picture


def levels(picture):
    return list(base64.b64decode(picture["levels"]))


def test_a_frame_is_scaled_by_decades():
    picture = log_picture(np.array([[1.0, 10.0, 99.99], [0.0, -5.0, np.nan]]))
    assert (picture["low"], picture["high"], picture["rows"]) == (0, 2, 2)
    assert levels(picture) == [0, 127, 254, 0, 0, BLANK]


def test_a_dark_frame_and_a_flat_mirror_can_be_drawn():
    assert levels(log_picture(np.zeros((1, 2), np.uint16))) == [0, 0]
    assert levels(signed_picture(np.zeros((1, 2)))) == [127, 127]


def test_the_outline_follows_the_pixels_edges():
    mask = np.zeros((3, 4), bool)
    mask[0, 2:] = True
    assert sorted(outline(mask)) == sorted(
        [[2, 0, 2, 1], [4, 0, 4, 1], [2, 0, 3, 0], [3, 0, 4, 0], [2, 1, 3, 1], [3, 1, 4, 1]]
    )


@pytest.fixture
def get(client):
    with PageServer(0) as pages, pages.showing(lambda: server_state(client)):

        def request(path, method="GET", **headers):
            with contextlib.closing(http.client.HTTPConnection(*pages.server_address)) as connection:
                connection.request(method, path, headers=headers)
                response = connection.getresponse()
                return response.status, response.read()

        yield request


def test_the_page_only_shows_and_only_to_this_computer(get):
    assert json.loads(get("/state.json")[1])["status"]["state"] == "idle"
    assert get("/")[0] == 200
    assert get("/state.json", "POST")[0] == 501
    assert get("/../page_server.py")[0] == 404
    assert get("/state.json", Host="other.invalid")[0] == 403
