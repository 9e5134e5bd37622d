import pytest

from hil_controller.safety.back_off import BackOff


def test_nothing_waits_before_the_first_cause():
    assert not BackOff().is_running(0)


def test_a_wait_ends_on_the_second():
    wait = BackOff()
    wait.begin(100, 60, 900)
    assert [wait.is_running(now_s) for now_s in (100, 159.9, 160)] == [True, True, False]


def test_the_wait_doubles_up_to_the_longest():
    wait, ends_s = BackOff(), [0]
    for _ in range(6):
        wait.begin(ends_s[-1], 60, 900)
        ends_s.append(wait.ends_s)
    assert ends_s == [0, 60, 180, 420, 900, 1800, 2700]


@pytest.mark.parametrize(("again_s", "length_s"), [(1059.9, 120), (1060, 60)])
def test_a_quiet_spell_as_long_as_the_longest_wait_starts_it_afresh(again_s, length_s):
    wait = BackOff()
    wait.begin(100, 60, 900)
    wait.begin(again_s, 60, 900)
    assert wait.length_s == length_s


def test_a_graver_cause_gets_at_least_its_own_first_wait():
    wait = BackOff()
    wait.begin(0, 10, 900)
    wait.begin(10, 60, 900)
    assert wait.ends_s == 70
