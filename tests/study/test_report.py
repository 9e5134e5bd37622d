import base64
import re

import pytest

from hil_controller.common.errors import InputError
from hil_controller.lab.report import Report

HOSTILE = '<script>"$\\frac$'


def test_text_stays_text_and_nothing_is_fetched():
    report = Report(HOSTILE, HOSTILE)
    for add in (report.heading, report.text, report.notice):
        add(HOSTILE)
    report.bullets([HOSTILE])
    report.figures({HOSTILE: HOSTILE})
    report.table([HOSTILE], [[(HOSTILE, HOSTILE)]], HOSTILE)
    with report.plot(HOSTILE) as (axes,):
        axes.semilogy([1, 100], label=HOSTILE)
    html = report.html()
    assert "<script" not in html
    assert html.count("&lt;script&gt;&quot;") == 15
    (source,) = re.findall(r'(?:src|href)="([^"]*)"', html)
    assert base64.b64decode(source.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")


def test_numbers_are_short_and_unknown_is_a_dash():
    report = Report("")
    report.table(["", ""], [["a", value] for value in (0.123456, 12345.6, 2000, None, float("nan"))])
    cells = re.findall(r'<td class="number">(.*?)</td>', report.html())
    assert cells == ["0.123", "12,346", "2,000", "\u2013", "\u2013"]


def test_an_unwritable_place_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        Report("").write(tmp_path)
