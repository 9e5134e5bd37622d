import pytest

from hil_controller.safety.commands import Action, Reason


@pytest.mark.parametrize("kind", [Action, Reason])
def test_what_is_stored_and_published_is_the_name_in_lower_case(kind):
    assert [member.value for member in kind] == [name.lower() for name in kind.__members__]
