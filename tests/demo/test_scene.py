import pytest

from hil_controller.files import FileOptions
from hil_controller.lab.demo.scene import make_scene
from hil_controller.safety.curtailment import TAKING_S, is_loss


@pytest.mark.parametrize("homes", [1, 4, 8])
def test_no_cloud_makes_the_homes_let_go_as_the_demo_begins(homes):
    solar_kw = make_scene(homes, 120, None, FileOptions()).solar_kw[: int(TAKING_S) + 30]
    assert solar_kw.min() > 2
    assert not is_loss(solar_kw.max(), solar_kw.min())
