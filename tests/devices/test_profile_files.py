import re
import tomllib
from pathlib import Path

import msgspec
import pytest

from device_drivers import InverterSettings, MeterSettings, ProfileError, check_devices, check_meter, resolve
from device_drivers.catalog import load_profile
from device_drivers.profile import MeterProfile
from tests.support.drivers import WordServer, connected

METER = MeterSettings("sunspec", "meter.lan")
MANUAL = Path(__file__).parents[2] / "docs/contributor/profiles.md"


def manual_example(number):
    return re.findall(r"```toml\n(format.*?)```", MANUAL.read_text(), re.DOTALL)[number]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
async def test_the_manuals_meter_works_however_it_is_saved(tmp_path, encoding):
    (tmp_path / "mine.toml").write_text(manual_example(0), encoding, newline="\r\n")
    profile = resolve(MeterSettings("mine.toml", "meter.lan"), tmp_path).profile
    async with connected(WordServer({100: 0xFFFF, 101: 0xD8F0, 102: 2301}), meter=profile) as devices:
        reading = await devices.meter.read()
    assert (reading.grid_kw, *reading.vital_signs) == pytest.approx((1.0, 230.1))


def test_an_edit_to_a_profile_that_is_extended_shows_at_the_next_load(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "base.toml"\n')
    for unit in (7, 8):
        (tmp_path / "base.toml").write_text(f'extends = "sunspec"\nconnection = {{ unit = {unit} }}\n')
        assert load_profile(MeterProfile, str(tmp_path / "mine.toml")).connection.unit == unit


async def test_the_manuals_inverter_works(tmp_path):
    (tmp_path / "mine.toml").write_text(manual_example(1))
    words = {10: 0, 11: 50, 20: 1, 21: 0, 22: 0}
    async with connected(WordServer(words), str(tmp_path / "mine.toml")) as devices:
        found = await devices.inverter.read_settings()
        await devices.inverter.take_control()
        await devices.inverter.write_power(-1.5, None)
        assert [words[20], words[21], words[22]] == [2, 1500, 30]
        await devices.inverter.hand_back(found)
    assert [words[20], words[21], words[22]] == [1, 0, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ('points.WSet.wear = "stored"', "points.WSet: a stored register cannot be written in the cycle"),
        ('points.WSet.wear = "doubtful"', "every_tick: 'WSet' is not volatile"),
        ('points.WSetEna.wear = "doubtful"', "dead_band_w: needed"),
        ("control.release = [{ W = 0 }]", "points.W: is written, so needs wear"),
        ("control.release = [{ WSetEna = 0, WSet = 0 }]", "must be neighbours"),
        ('control.release = [{ WSetEna = "found" }]', "belongs in restore"),
        ("control.power = [{ WSet = 5 }]", 'must each write "watts"'),
        ('control.power = [{ WSet = "percent" }]', "percent_of: needed"),
        (
            'readings.battery_w = ["-DCWW"]',
            "readings.battery_w: there is no point 'DCWW'; did you mean 'DCW'",
        ),
        ('readings.battery_w = ["W / 2"]', "readings.battery_w: 'W / 2' is not a sum"),
        ('points.W.type = "int"', "points.W.type: Invalid enum value 'int'"),
        ("points.W.adress = 3", "points.W: unknown key 'adress'"),
        ("points.W.address = 3", "points.W: needs either address, or model and offset"),
        ("points.W.scale = nan", "points.W.scale"),
        ('readings.solar_w = ["2 * W"]', "readings.solar_w: there is no point '2'"),
        ('readings.solar_w = ["Mn"]', "readings.solar_w: 'Mn': like and unlike are for a point with text"),
        ('identify = [{ point = "W", like = ["1*"] }]', "identify: 'W': like and unlike"),
        ('identify = [{ point = "PrtTyp", one_of = [0] }]', "'PrtTyp' repeats, so it can only be summed"),
        ('points.W.only_when = { point = "DCW_solar", bit = 0 }', "cannot have one too"),
        ('points.W.only_when = { point = "Stt", bit = 0 }', "points.W.only_when: there is no point 'Stt'"),
        ("points.WSet.every = 2", "points.WSet: a point with every, text or magnitude cannot be written"),
        ("points.x = { address = 5, every = 2 }", "both every and count"),
        ("points.x = { address = 65530, every = 2, count = 4 }", "points.x: runs past address 65535"),
        ("points.WSet.ease_to_zero = true", 'ease_to_zero needs a readable "i16"'),
        ('readings.status = [{ point = "St", bit = 0, means = "fault", wakes = true }]', "wakes needs"),
        ('control.setpoint_means = "dc"', "control.setpoint_means: Invalid enum value 'dc'"),
        ("format = 2", "format"),
        ("control.watchdog_points = []", "has no watchdog"),
        ("variants = 3", "variants"),
        ("oops", "not valid TOML"),
        ("#" * 300_000, "larger than the limit"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_profile_is_refused_with_place_and_cause(tmp_path, change, message):
    path = tmp_path / "mine.toml"
    path.write_text(f'extends = "sunspec-704"\n{change}\n')
    with pytest.raises(ProfileError, match=re.escape(message)) as refusal:
        check_devices(METER, InverterSettings(str(path), "inverter.lan"))
    assert str(refusal.value).startswith(f"inverter.profile: {path}")


def test_no_watchdog_is_allowed_once_accepted(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text('extends = "sunspec-704"\ncontrol.watchdog_points = []')
    settings = InverterSettings(str(path), "inverter.lan", accept_no_watchdog=True)
    assert check_devices(METER, settings).watchdog_s is None


def test_profiles_that_cannot_be_found(tmp_path):
    (tmp_path / "loop.toml").write_text('extends = "loop.toml"')
    for keys, message in [
        ({"profile": "Eastron-SDM63"}, "did you mean 'eastron-sdm630'"),
        ({"profile": "sunspec", "variant": "x"}, "no variant 'x'"),
        ({"profile": str(tmp_path / "absent.toml")}, "cannot be read: No such file"),
        ({"profile": str(tmp_path / "loop.toml")}, "lead back here"),
    ]:
        with pytest.raises(ProfileError, match=message):
            check_meter(MeterSettings(host="meter.lan", **keys))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "'host' is required"),
        ('host = "192.168.1.5:502"', "a port goes in 'port'"),
        ('host = "http://inverter"', "not a name or an IP address"),
        ('transport = "serial"', "needs a serial_port"),
        ('transport = "serial"\nserial_port = "loop://"', "needs a serial_port"),
        ('host = "a"\nserial_port = "/dev/ttyUSB0"', 'needs transport = "serial"'),
        ('host = "fe80::1%eth0"\nrevert_s = 61', "<= 60"),
    ],
)
def test_bad_settings(table, message):
    with pytest.raises(msgspec.ValidationError, match=message):
        msgspec.convert(tomllib.loads(f'profile = "sma"\n{table}'), InverterSettings)


def test_devices_on_one_line_must_agree_on_it():
    line = {"transport": "serial", "serial_port": "/dev/ttyUSB0"}
    with pytest.raises(ProfileError, match="need the same"):
        check_devices(MeterSettings("eastron-sdm120", **line), InverterSettings("sungrow-sh", **line))


def test_slow_devices_say_so():
    intervals_s = {
        name: check_devices(METER, InverterSettings(name, "inverter.lan")).min_write_interval_s
        for name in ("sunspec-704", "solaredge", "huawei")
    }
    assert intervals_s == {"sunspec-704": 0, "solaredge": 10, "huawei": 30}
