import base64

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil_controller.broadcast import Signal, SubscriptionSettings, encode_signal
from hil_controller.broadcast.acceptance import Acceptor
from hil_controller.control.limits import SERVICE_FADE_S
from tests.support.broadcasts import GROUP, KEY, OTHER_KEY, PUBLIC_KEY, broadcast, sign

T = 1_797_545_000.0


def acceptor(**settings):
    if "allow_unsigned" not in settings:
        settings["public_key"] = PUBLIC_KEY
    return Acceptor(SubscriptionSettings(host="127.0.0.1", group=GROUP, **settings))


def test_an_outside_broadcast_is_taken_and_its_unknown_fields_ignored():
    home = acceptor()
    assert home.offer(broadcast(T, 1042, extra={"a": [1]}) + b"\n", 7.0, T + 0.1) is None
    expected = Signal(group=GROUP, seq=1042, time=T, ttl_s=3.0, homes=20, error_kw=-0.42, request_kw=1.5)
    assert (home.latest.signal, home.latest.received_monotonic_s, home.accepted) == (expected, 7.0, 1)
    assert home.is_fresh(10.0) and not home.is_fresh(10.1)


def test_our_signature_covers_exactly_the_first_line():
    signal = Signal(group=GROUP, seq=1, time=T, ttl_s=3.0, homes=2, error_kw=0.5, request_kw=0.0)
    line, signature = encode_signal(signal, KEY).split(b"\n")
    KEY.public_key().verify(base64.b64decode(signature), line)
    assert encode_signal(signal, None) == line


BAD = [
    ("forged", broadcast(T, key=OTHER_KEY)),
    ("forged", broadcast(T).replace(b"1.5", b"9.5")),
    ("forged", broadcast(T, key=None) + b"\nnot base64"),
    ("unsigned", broadcast(T, key=None)),
    ("expired", broadcast(T - 5.1)),
    ("expired", broadcast(T - 13, ttl_s=3600)),
    ("future", broadcast(T + 5.1)),
    ("wrong_group", broadcast(T, group="feeder-2")),
    ("oversized", broadcast(T, padding="x" * 4096)),
    ("not_finite", broadcast(T, error_kw=float("nan"))),
    ("not_finite", broadcast(T, request_kw=float("-inf"))),
    ("not_finite", sign(broadcast(T, key=None).replace(b"1.5", b"1e999"))),
    ("malformed", broadcast(T, error_kw=1e12)),
    ("malformed", broadcast(T, error_kw="1")),
    ("malformed", broadcast(T, error_kw=None)),
    ("malformed", broadcast(T, homes=0)),
    ("malformed", broadcast(T, ttl_s=-1)),
    ("malformed", b""),
    ("malformed", b'{"group":"\xff"}'),
    ("malformed", b'{"x":' + b"[" * 4000),
]


@pytest.mark.parametrize(("cause", "payload"), BAD, ids=[cause for cause, _ in BAD])
def test_a_bad_broadcast_is_counted_and_does_not_block_the_next(cause, payload):
    home = acceptor()
    assert home.offer(payload, 0.0, T) == cause
    assert home.latest is None
    assert {name: count for name, count in home.dropped.items() if count} == {cause: 1}
    assert home.offer(broadcast(T), 0.0, T) is None


def test_a_lab_home_takes_signed_and_unsigned_alike():
    home = acceptor(allow_unsigned=True)
    assert home.offer(broadcast(T, 0, key=None), 0.0, T) is None
    assert home.offer(broadcast(T, 1, key=OTHER_KEY), 0.0, T) is None
    assert home.offer(broadcast(T, 1, key=None), 0.0, T) == "replayed"


def test_a_restart_is_followed_at_once_and_the_run_before_cannot_be_replayed():
    home = acceptor()
    assert home.offer(broadcast(T, 5000), 0.0, T) is None
    assert home.offer(broadcast(T + 1, 0), 1.0, T + 1) is None
    assert home.offer(broadcast(T, 5000), 1.1, T + 1.1) == "replayed"
    assert home.offer(broadcast(T + 1, 0), 1.2, T + 1.2) == "replayed"
    assert home.offer(broadcast(T + 2, 1), 2.0, T + 2) is None


@given(st.lists(st.tuples(st.floats(0, 4), st.integers(0, 19)), max_size=40), st.floats(-4, 4))
def test_no_order_of_delivery_gets_a_broadcast_taken_twice_or_out_of_turn(deliveries, skew_s):
    home, now_s, taken = acceptor(allow_unsigned=True), 0.0, []
    for wait_s, index in deliveries:
        now_s += wait_s
        # Whole-second times, two broadcasts a second, and a restart in the middle.
        if home.offer(broadcast(T + index // 2, index % 10, key=None), now_s, T + now_s + skew_s) is None:
            taken.append(index)
    assert taken == sorted(set(taken))


@given(st.floats(0.1, 1e6), st.floats(0, 20), st.floats(0, 5))
def test_the_service_has_faded_within_30_s_of_the_sending(ttl_s, delay_s, tolerance_s):
    home = acceptor(allow_unsigned=True, clock_tolerance_s=tolerance_s)
    if home.offer(broadcast(T, ttl_s=ttl_s, key=None), delay_s, T + delay_s) is None:
        assert delay_s + home.latest.signal.ttl_s + SERVICE_FADE_S <= 30.001
    else:
        assert delay_s > min(ttl_s, 10)


@pytest.mark.parametrize(("skew_s", "words"), [(7200, "2 hours ahead of"), (-40, "40 seconds behind")])
def test_a_wrong_clock_is_named_and_mending_it_brings_the_service_back(skew_s, words):
    home, sentences = acceptor(), set()
    for second in range(10):
        home.offer(broadcast(T + second, second), second, T + second + skew_s + second % 2 * 0.7)
        if second >= 2:
            sentences.add(home.explain_silence(second))
    (sentence,) = sentences
    assert f"This home's clock is about {words}" in sentence
    assert home.offer(broadcast(T + 10, 10), 10, T + 10) is None
    assert home.explain_silence(20) == "No broadcast is arriving for group feeder-1."


@pytest.mark.parametrize(
    "make", [lambda second: broadcast(T - 900 + second, key=OTHER_KEY), lambda _: broadcast(T - 900)]
)
def test_neither_a_forger_nor_one_old_broadcast_gets_the_clock_blamed(make):
    home = acceptor()
    for second in range(10):
        home.offer(make(second), second, T + second)
        assert "clock" not in home.explain_silence(second)


def test_a_wrong_key_is_named():
    home = acceptor()
    home.offer(broadcast(T, key=OTHER_KEY), 0, T)
    home.offer(b"noise", 1, T + 1)
    assert "do not match public_key" in home.explain_silence(1)


def test_an_aggregator_clock_that_leaps_and_returns_blocks_nothing():
    home = acceptor()
    assert home.offer(broadcast(T, 0), 0, T) is None
    assert home.offer(broadcast(T + 86400, 1), 1, T + 1) == "future"
    assert home.offer(broadcast(T + 2, 2), 2, T + 2) is None


def test_both_clocks_set_back_together():
    home = acceptor()
    assert home.offer(broadcast(T + 3600, 100), 0, T + 3600) is None
    assert home.offer(broadcast(T + 1, 101), 1, T + 1) is None


def test_a_home_clock_set_back_lets_no_recording_in_for_a_minute():
    home = acceptor()
    assert home.offer(broadcast(T + 3600, 3600), 0, T + 3600) is None
    assert home.offer(broadcast(T + 1, 1), 1, T + 1) == "replayed"
    # By then it cannot be told from an aggregator that was set back too, and restarted.
    assert home.offer(broadcast(T + 61, 61), 61, T + 61) is None


@pytest.mark.parametrize(
    ("wall_s", "seq", "silence_s", "cause"),
    [
        (T, 6, 1, "replayed"),  # the home's clock has lost one second, which is no step
        (T - 0.25, 6, 1, None),
        (T - 0.25, 5, 1, "replayed"),
        (T - 0.25, 0, 60, "replayed"),
        (T - 0.25, 0, 60.5, None),
    ],
)
def test_an_earlier_time_needs_a_clock_set_back_and_a_higher_count_or_a_silence(
    wall_s, seq, silence_s, cause
):
    home = acceptor()
    assert home.offer(broadcast(T, 5), 100, T) is None
    assert home.offer(broadcast(T - 1, seq), 100 + silence_s, wall_s) == cause


@pytest.mark.parametrize(
    ("ttl_s", "age_s", "remaining_s"),
    [(3, -5, 3), (3, 2, 3), (3, 2.5, 2.5), (3, 5, 0), (60, 0, 10), (60, 12, 0)],
)
def test_age_beyond_the_clock_tolerance_comes_off_the_time_to_live(ttl_s, age_s, remaining_s):
    home = acceptor()
    assert home.offer(broadcast(T, ttl_s=ttl_s), 100, T + age_s) is None
    assert home.latest.signal.ttl_s == remaining_s


def test_every_message_is_counted():
    home = acceptor()
    assert not home.is_fresh(0)
    for seq in (1, 1, 2, 2, 3):
        home.offer(broadcast(T, seq), 0, T)
    assert (home.accepted, home.dropped["replayed"]) == (3, 2)


SILENCE = "No broadcast is arriving for group feeder-1."
NOISE = "Messages arrive, but none is a valid, fresh broadcast."


@pytest.mark.parametrize(
    ("payload", "sentence"),
    [
        (broadcast(T, key=OTHER_KEY), "Broadcasts arrive, but their signatures do not match public_key."),
        (broadcast(T, key=None), "Broadcasts arrive unsigned, and this home takes only signed ones."),
        (broadcast(T, group="feeder-2"), "Broadcasts arrive, but they name another group."),
        (b"noise", NOISE),
    ],
    ids=["forged", "unsigned", "wrong_group", "malformed"],
)
def test_a_dropped_message_explains_a_silence_for_15_s(payload, sentence):
    home = acceptor()
    home.offer(payload, 100, T)
    assert (home.explain_silence(114.9), home.explain_silence(115)) == (sentence, SILENCE)


def hearing(*skews_s, every_s=1.0, from_s=100.0):
    """A home that has heard one broadcast for each error of its clock."""
    home = acceptor()
    for index, skew_s in enumerate(skews_s):
        home.offer(broadcast(T + index, index), from_s + index * every_s, T + index + skew_s)
    return home


def clock_is(words):
    return (
        f"This home's clock is about {words} the aggregator's, so broadcasts are dropped: "
        "check its time synchronisation."
    )


@pytest.mark.parametrize(
    ("skew_s", "words"),
    [
        (-119, "119 seconds behind"),
        (120, "2 minutes ahead of"),
        (7199, "120 minutes ahead of"),
        (-7200, "2 hours behind"),
        (172_799, "48 hours ahead of"),
        (172_800, "2 days ahead of"),
    ],
)
def test_a_clock_error_is_given_in_a_unit_of_which_it_has_two(skew_s, words):
    assert hearing(skew_s, skew_s, skew_s).explain_silence(102) == clock_is(words)


@pytest.mark.parametrize(
    ("skews_s", "sentence"),
    [
        ([40, 40], NOISE),
        ([40, 45, 35], clock_is("40 seconds ahead of")),
        ([40, 40, 45.5], NOISE),
        ([40, 40, 34.5], NOISE),
        ([90, 40, 40, 40], clock_is("40 seconds ahead of")),
    ],
)
def test_the_clock_is_blamed_after_three_broadcasts_that_agree_within_5_s(skews_s, sentence):
    assert hearing(*skews_s).explain_silence(104) == sentence


def test_the_clock_is_blamed_for_15_s():
    home = hearing(40, 40, 40)
    assert (home.explain_silence(116.9), home.explain_silence(117)) == (
        clock_is("40 seconds ahead of"),
        SILENCE,
    )


def test_a_good_broadcast_clears_all_blame():
    assert hearing(40, 40, 40, 0).explain_silence(104) == SILENCE


def test_a_clock_error_of_under_a_second_has_its_direction():
    home = acceptor(clock_tolerance_s=0)
    for second in range(3):
        assert home.offer(broadcast(T + second, ttl_s=0.5), second, T + second + 0.75) == "expired"
    assert "ahead of" in home.explain_silence(2)


@pytest.mark.parametrize(("every_s", "blamed"), [(0.1, True), (0.099, False)])
def test_a_backlog_costs_at_most_ten_signature_checks_a_second(every_s, blamed):
    assert ("clock" in hearing(40, 40, 40, every_s=every_s, from_s=0.0).explain_silence(1)) is blamed
