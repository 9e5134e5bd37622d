"""Commissioning until it passes, with what it finds put into the config. The caller runs each test."""

from collections.abc import Callable

from hil_controller.common.errors import RunError
from hil_controller.home.commissioning.procedure import Outcome
from hil_controller.home.commissioning.report import advice, findings_text, lags, passed
from hil_controller.home.commissioning.signs import has_wrong_sign, sign_changes, signs_of
from hil_controller.home.config import HomeConfig
from hil_controller.home.setup import answers
from hil_controller.home.setup.dialogue import Dialogue, Question
from hil_controller.home.setup.finding import NO_WATCHDOG
from hil_controller.home.setup.toml_edit import Tables, assignment

DISPLAY = Question(
    "display_agreed",
    "After a reversed sign: whether the inverter's display showed the battery doing as asked, yes or no",
    answers.yes_or_no,
)
_MOST_TESTS = 4
_NOT_PASSED = "commissioning has not passed, so the home was not started"


def prove(
    dialogue: Dialogue,
    config: HomeConfig,
    step_kw: float,
    test: Callable[[HomeConfig, float], Outcome],
    store: Callable[[Tables], HomeConfig],
) -> None:
    """Returns only if the home may be run."""
    has_turned_signs, found = False, config
    for _ in range(_MOST_TESTS):
        outcome = test(config, step_kw)
        dialogue.say(f"The battery is handed back.\n\n{findings_text(outcome)}\n")
        if passed(outcome) or _runs_without_watchdog(dialogue, outcome, config):
            store({"control": dict(lags(outcome))})
            # Three reversed signs pass the test. A flag is not heeded here: it may be of an earlier test.
            is_attended = dialogue.has_terminal and not dialogue.flags.get("yes")
            if not is_attended or _owner_accepts(dialogue, outcome, config, found, store):
                dialogue.say(
                    "Passed. What was found is stored." if passed(outcome) else "The lags are stored."
                )
                return
            config = _turn_signs(dialogue, outcome, config, False, store)
            continue
        if has_wrong_sign(outcome.findings):
            if has_turned_signs:
                raise RunError(f"a sign is still reversed, so the readings are not steady; {_NOT_PASSED}")
            if (agreed := _display_agreed(dialogue, outcome)) is not None:
                config, has_turned_signs = _turn_signs(dialogue, outcome, config, agreed, store), True
            elif not dialogue.would_like("Test again, while you watch the display?"):
                break
            continue
        if outcome.reverted is None:
            dialogue.say(advice(outcome, config))
        if "unclear" in (outcome.findings.battery, outcome.findings.meter):
            step_kw = max(step_kw, min(2 * step_kw, config.battery.max_power_kw / 2))
        if not dialogue.would_like(f"Test again, at {step_kw:g} kW?", default=False):
            break
    raise RunError(_NOT_PASSED)


def _owner_accepts(
    dialogue: Dialogue,
    outcome: Outcome,
    config: HomeConfig,
    found: HomeConfig,
    store: Callable[[Tables], HomeConfig],
) -> bool:
    """A setpoint that was turned since `found` rests on one answer, so it stands only after a yes."""
    if config.inverter.invert_setpoint == found.inverter.invert_setpoint:
        return _ask_about_display(dialogue, outcome) is not False
    agreed = None
    try:
        agreed = _ask_about_display(dialogue, outcome)
    finally:
        if agreed is None:  # the pass is on record, and the next run would start the home on it
            store(dict(signs_of(found)))
            dialogue.say("\nThe signs are put back: turning the battery's direction needs your yes.")
    if agreed is None:
        raise RunError(_NOT_PASSED)
    return agreed


def _runs_without_watchdog(dialogue: Dialogue, outcome: Outcome, config: HomeConfig) -> bool:
    if outcome.reverted is not False:
        return False
    dialogue.say(advice(outcome, config))
    if not dialogue.has_terminal and not dialogue.flags.get("accept_no_watchdog"):
        raise RunError(f"{_NOT_PASSED}. With --accept-no-watchdog it runs all the same.\n{NO_WATCHDOG}")
    return dialogue.agrees("accept_no_watchdog", "Run the home all the same?")


def _turn_signs(
    dialogue: Dialogue,
    outcome: Outcome,
    config: HomeConfig,
    followed: bool,
    store: Callable[[Tables], HomeConfig],
) -> HomeConfig:
    changes = sign_changes(outcome.findings, config, followed=followed)
    config = store(dict(changes))
    for table, keys in changes.items():
        dialogue.say(f"Stored in [{table}]: {', '.join(assignment(*key) for key in keys.items())}")
    dialogue.say("Testing again. Watch the display once more.")
    return config


def _display_agreed(dialogue: Dialogue, outcome: Outcome) -> bool | None:
    """Never guessed: the wrong answer reverses all three signs, which then pass the test."""
    dialogue.say("A sign is reversed. The readings cannot show which, but the inverter's display or app can.")
    if (given := dialogue.given(DISPLAY)) is not None:
        return bool(given)
    if not dialogue.has_terminal:
        raise RunError(
            f"{_NOT_PASSED}.\n{_about_display(outcome)} Say so with {DISPLAY.flag} yes, or {DISPLAY.flag} no."
        )
    return _ask_about_display(dialogue, outcome)


def _ask_about_display(dialogue: Dialogue, outcome: Outcome) -> bool | None:
    def read(word: str) -> bool | None:
        return None if word.lower() == "unsure" else answers.yes_or_no(word)

    question = Question("", f"{_about_display(outcome)} yes, no or unsure", read)
    agreed: bool | None = dialogue.ask_person(question, "unsure")
    return agreed


def _about_display(outcome: Outcome) -> str:
    step = outcome.directions[0]
    return f"In the {step} step, did the display show the battery {step.removesuffix('e')}ing?"
