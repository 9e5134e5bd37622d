"""Commissioning until it passes and the owner agrees. The caller runs each test, and stores the result."""

from collections.abc import Callable

from msgspec import structs

from hil_controller.common.errors import RunError
from hil_controller.home.commissioning.procedure import Outcome, facts_of
from hil_controller.home.commissioning.record import Facts
from hil_controller.home.commissioning.report import advice, findings_text, passed
from hil_controller.home.commissioning.signs import has_wrong_sign, sign_changes
from hil_controller.home.config import HomeConfig
from hil_controller.home.setup import answers
from hil_controller.home.setup.dialogue import Dialogue, Question
from hil_controller.home.setup.finding import NO_WATCHDOG
from hil_controller.home.setup.toml_edit import assignment

DISPLAY = Question(
    "display_agreed",
    "After a reversed sign: whether the inverter's display showed the battery doing as asked, yes or no",
    answers.yes_or_no,
)
_REVERSED = "A sign is reversed. The readings cannot show which, but the inverter's display or app can."
_DISPUTED = "After an earlier test with these settings, you said that the battery went the wrong way."
_NOT_PASSED = "commissioning has not passed, so the home was not started"
# The flag may be of an earlier test, and turning all three signs on its word would reverse a sound home.
_NO_BY_FLAG = (
    f"the readings agree, but {DISPLAY.flag} no says that the display did not, so the home was not started. "
    "Run setup at a terminal, without that flag and --yes, and watch the display."
)


def prove(
    dialogue: Dialogue,
    config: HomeConfig,
    step_kw: float,
    test: Callable[[HomeConfig, float], Outcome],
    *,
    is_disputed: bool,
    dispute: Callable[[HomeConfig], None],
) -> tuple[HomeConfig, Outcome]:
    """Returns only if the home may be run: `config` with the signs that were proved, and their test.

    `dispute` remembers the signs that would pass though the owner said no; a later run gets `is_disputed`.
    """
    has_turned = has_cured = False
    while True:
        outcome = test(config, step_kw)
        dialogue.say(f"The battery is handed back.\n\n{findings_text(outcome)}\n")
        if passed(outcome) or _runs_without_watchdog(dialogue, outcome, config):
            if is_disputed and not has_turned:
                agreed = _display_agreed(dialogue, outcome, _DISPUTED)
            else:
                agreed = _owner_accepts(dialogue, outcome, has_turned)
            if agreed:
                return config, outcome
        elif has_wrong_sign(outcome.findings):
            if has_cured:
                raise RunError(f"a sign is still reversed, so the readings are not steady; {_NOT_PASSED}")
            agreed = _display_agreed(dialogue, outcome, _REVERSED)
            has_cured = agreed is not None
        else:
            step_kw = _step_of_another_test_kw(dialogue, outcome, config, step_kw)
            continue
        if agreed is False and not has_turned:
            dispute(_with(config, sign_changes(outcome.findings, config, followed=True)))
        if agreed is not None:
            config, has_turned = _turn_signs(dialogue, outcome, config, agreed), True
        elif not dialogue.would_like("Test again, while you watch the display?"):
            raise RunError(_NOT_PASSED)


def facts_before_the_answer(outcome: Outcome, *, has_turned: bool) -> Facts:
    """Under wrong signs, even a broken watchdog can pass. What the sun showed may not show again."""
    found = Facts() if has_turned else facts_of(outcome)
    return structs.replace(found, reverts=False if outcome.reverted is False else None)


def _step_of_another_test_kw(
    dialogue: Dialogue, outcome: Outcome, config: HomeConfig, step_kw: float
) -> float:
    if outcome.reverted is None:
        dialogue.say(advice(outcome, config))
    if "unclear" in (outcome.findings.battery, outcome.findings.meter):
        step_kw = max(step_kw, min(2 * step_kw, config.battery.max_power_kw / 2))
    if not dialogue.would_like(f"Test again, at {step_kw:g} kW?", default=False):
        raise RunError(_NOT_PASSED)
    return step_kw


def _owner_accepts(dialogue: Dialogue, outcome: Outcome, has_turned: bool) -> bool | None:
    """Three reversed signs pass the test, and one wrong answer makes them so. A turn thus takes a yes."""
    rests_on_a_typed_answer = has_turned and dialogue.given(DISPLAY) is None
    if _goes_by_flags(dialogue) and not (dialogue.has_terminal and rests_on_a_typed_answer):
        if dialogue.given(DISPLAY) is False and not has_turned:
            raise RunError(_NO_BY_FLAG)
        return True
    agreed = _ask_about_display(dialogue, outcome)  # not the flag, which may be of an earlier test
    if agreed is None and has_turned:
        dialogue.say("Turned signs are stored only after your yes.")
        return None
    return agreed is not False


def _goes_by_flags(dialogue: Dialogue) -> bool:
    return not dialogue.has_terminal or bool(dialogue.flags.get("yes"))


def _runs_without_watchdog(dialogue: Dialogue, outcome: Outcome, config: HomeConfig) -> bool:
    if outcome.reverted is not False:
        return False
    dialogue.say(advice(outcome, config))
    if not dialogue.has_terminal and not dialogue.flags.get("accept_no_watchdog"):
        raise RunError(f"{_NOT_PASSED}. With --accept-no-watchdog it runs all the same.\n{NO_WATCHDOG}")
    return dialogue.agrees("accept_no_watchdog", "Run the home all the same?")


def _turn_signs(dialogue: Dialogue, outcome: Outcome, config: HomeConfig, followed: bool) -> HomeConfig:
    """In memory only, so that a run which is broken off leaves the signs as it found them."""
    changes = sign_changes(outcome.findings, config, followed=followed)
    for table, keys in changes.items():
        dialogue.say(f"Trying in [{table}]: {', '.join(assignment(*key) for key in keys.items())}")
    dialogue.say("Testing again. Watch the display once more.")
    return _with(config, changes)


def _with(config: HomeConfig, changes: dict[str, dict[str, bool]]) -> HomeConfig:
    tables = {table: structs.replace(getattr(config, table), **keys) for table, keys in changes.items()}
    return structs.replace(config, **tables)


def _display_agreed(dialogue: Dialogue, outcome: Outcome, why_it_matters: str) -> bool | None:
    """Never guessed: the wrong answer reverses all three signs, which then pass the test."""
    dialogue.say(why_it_matters)
    if _goes_by_flags(dialogue) and (given := dialogue.given(DISPLAY)) is not None:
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
