"""What the page says was hidden."""

import pytest

from hil_controller.home.cover import Cover, Tally, in_words
from hil_controller.web.outcome import Outcome
from tests.support.rig import open_rig


def tally_of(readings, interval_s=900):
    """Each reading is a list of (seconds, level, meter, cause, own mode's meter)."""
    cover, ended = Cover(interval_s), []
    for number, stretches in enumerate([*readings, [(1, 0, 0, None, 0)]]):
        ended += [cover.add(number * interval_s, *stretch) for stretch in stretches]
    return Tally.total(filter(None, ended))


def test_each_reading_is_hidden_or_has_its_greatest_cause():
    tally = tally_of(
        [
            [(900, 0.0, 0.2, None, 0.0)],  # the mask and the fleet's service say nothing of the home
            [(890, 0.0, 0.0, None, 1.0), (10, 0.0, 2.0, "check", 1.0)],
            [(600, 0.0, 0.3, "empty", 0.3), (300, 0.0, 2.0, "power", 2.0)],
            [(900, 0.5, 0.5, None, 0.0)],
            [(400, 0.5, 3.0, "empty", 3.0)],  # mostly unknown
        ]
    )
    assert tally == Tally(readings=4, shown={"power": 1, "level": 1}, shown_in_own_mode=2)
    assert (tally.hidden_share, tally.hidden_in_own_mode_share) == (0.5, 0.5)


def test_a_battery_that_falls_behind_shows_the_household_but_a_trimmed_offset_does_not():
    behind, trimmed = [(900, 0.0, 0.96, None, 0.0, 0.96)], [(900, 0.0, 0.0, None, 0.0, 0.1)]
    up_and_down = [(450, 0.0, 0.5, None, 0.0, 0.5), (450, 0.0, -0.5, None, 0.0, -0.5)]
    assert tally_of([behind, trimmed, up_and_down]) == Tally(readings=3, shown={"behind": 1})


def test_rounding_never_claims_that_all_was_hidden():
    words = " ".join(in_words(Tally(readings=1000, shown={"full": 1}, shown_in_own_mode=1000), 900))
    assert "In 99 % of 1,000 readings" in words
    assert "would have hidden 0 %" in words
    assert "In 1 %, the battery was full" in words


@pytest.mark.parametrize("interval_s", [1, 10, 60])
def test_a_meter_that_is_read_often_gets_no_share(interval_s):
    words = " ".join(in_words(Tally(readings=1000), interval_s))
    assert "can show when appliances switch" in words
    assert "%" not in words


async def test_a_daemon_counts_a_load_beyond_its_battery_and_keeps_the_count(tmp_path):
    tables = {
        "privacy": {"meter_interval_s": 300},
        "control": {"period_s": 5.0},
        "schedule": {"fixed_kw": 0.0},
    }
    async with open_rig(tmp_path) as rig:
        rig.clock.wall_offset_s = 3600 * 500_000 - rig.clock.now_s
        outcome = Outcome(await rig.start(**tables))
        await rig.tick(3 * 60)
        rig.load_kw = 5.0
        await rig.tick(61)
        cover = (await outcome.document())["cover"]
        await outcome._save()
        await rig.stop()
        assert (await Outcome(await rig.start(**tables)).document())["cover"] == cover
        await rig.stop()
        assert (await Outcome(await rig.start()).document())["cover"]["readings"] == 0
    assert (cover["readings"], cover["shown"]["power"], cover["hidden_in_own_mode_fraction"]) == (4, 1, 0.75)
    assert "more than the battery could take" in " ".join(cover["sentences"])
