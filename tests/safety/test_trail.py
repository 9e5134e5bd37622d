import pytest

from hil_controller.safety.trail import Point, last


@pytest.mark.parametrize(
    ("span_s", "times_s"),
    [
        (0, [14]),
        (1, [13, 14]),
        (1.1, [11, 13, 14]),
        (3, [11, 13, 14]),
        (3.1, [10, 11, 13, 14]),
        (99, [10, 11, 13, 14]),
    ],
)
def test_the_last_points_cover_the_span_if_they_can(span_s, times_s):
    points = [Point(time_s, 0, 0, 0, 0.5) for time_s in (10, 11, 13, 14)]
    assert [point.time_s for point in last(points, span_s)] == times_s
