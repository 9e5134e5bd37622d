from tests.support.broadcast_fuzz import fuzz


def test_fuzzed_messages_never_crash_a_parser_or_get_a_bad_value_through():
    outcomes = fuzz(rounds=4000, seed=1)
    assert set(outcomes) >= {"accepted", "forged", "malformed", "not_finite", "expired", "wrong_group"}
