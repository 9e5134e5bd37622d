"""`hems probe --dump`, `hems sim --dump`, and the dumps that came with bug reports."""

import asyncio
import json
import re
from pathlib import Path

import pytest

from hil_controller.cli import main
from hil_controller.lab.served_dump import SimulatedDump, read_dump
from sim_devices import INVERTER_PROFILES, METER_PROFILES, SimulatedHome
from tests.support.clock import ManualClock
from tests.support.drivers import SunSpecMap, WordServer, small_der

REPORTS = sorted(Path(__file__).with_name("reports").glob("*.json"))
RUN = {"unit": 1, "table": "holding", "address": 10, "words": [1, 2]}


@pytest.fixture
def probe(capsys):
    """The exit status and all that is printed, less what depends on the ports and the dump."""

    async def run(ports, *more):
        places = [word for pair in zip(("--port", "--meter-port"), ports, strict=False) for word in pair]
        status = await asyncio.to_thread(
            main, list(map(str, ["probe", "127.0.0.1", *places, "--timeout", 20, *more]))
        )
        return status, re.sub(r"port = \d+|:\d{4,5}|dump: .*\n", "", "".join(capsys.readouterr()))

    return run


async def probe_again(probe, path, *more):
    async with SimulatedDump(read_dump(path)) as served:
        return await probe([server.port for server in served.servers], *more)


def dumped_bytes(path):
    runs = [run for port in json.loads(path.read_text())["ports"] for run in port["registers"]]
    return b"|".join(b"".join(word.to_bytes(2) for word in run["words"]) for run in runs)


@pytest.mark.parametrize(
    ("inverter", "meter"),
    [
        *((name, None) for name in INVERTER_PROFILES),
        *(("sunspec-704", name) for name in METER_PROFILES if name not in INVERTER_PROFILES),
    ],
)
async def test_a_dump_is_probed_as_its_device_was_and_has_no_serial_number(probe, tmp_path, inverter, meter):
    path, options = (
        tmp_path / "dump.json",
        {"solar_kw": lambda _: 1.2, "monotonic": ManualClock().monotonic_s},
    )
    # At one unit, every make's guesses meet this one's registers.
    async with SimulatedHome(inverter, meter or "sunspec", inverter_unit=9, **options) as home:
        ports = [home.inverter_port, home.meter_port][: 1 + bool(meter)]
        first = await probe(ports, "--unit", 9, "--dump", path)
    assert first[0] == 0
    assert await probe_again(probe, path, "--unit", 9) == first
    assert not re.search(rb"SIM|IMU|MUL|ULA|LAT|ATE|TED", dumped_bytes(path))


async def test_of_a_sunspec_map_only_what_names_nobody_is_kept(probe, tmp_path):
    changes = {
        1: {"SN": "SECRET-7"},
        12: {"Addr": "SECRET.lan"},
        701: {"Hz": 50_012},
    }
    der = small_der(changes)
    vendors = next(at for at, word in der.words.items() if word == 64001) + 2
    der.words |= {vendors: 0x5345, vendors + 1: 0x4352}
    async with WordServer(der.words) as server:
        await probe([server.port], "--dump", tmp_path / "dump.json")
    kept = dumped_bytes(tmp_path / "dump.json")
    assert b"SECR" not in kept and b"Acme" in kept and (50_012).to_bytes(4) in kept


async def test_a_device_that_fits_no_profile_is_dumped_too(probe, tmp_path):
    serial = dict(enumerate([0x5345, 0x4352, 0x4554] * 6, 30_000))
    async with WordServer(SunSpecMap({1: {"Mn": "Sunny"}, 101: {"W": 7}}).words | serial) as server:
        first = await probe([server.port], "--dump", tmp_path / "dump.json")
    assert first[0] == 1 and "Sunny" in first[1]
    assert await probe_again(probe, tmp_path / "dump.json") == first
    assert b"SECR" not in dumped_bytes(tmp_path / "dump.json")


async def test_an_earlier_dump_survives_a_probe_that_reads_nothing(probe, tmp_path):
    (path := tmp_path / "dump.json").write_text("earlier")
    async with WordServer({}) as server:
        assert (await probe([server.port], "--dump", path))[0] == 1
        assert (await probe([server.port], "--dump", tmp_path / "absent" / "dump.json"))[0] == 2
    assert path.read_text() == "earlier"


@pytest.mark.parametrize("path", REPORTS, ids=lambda path: path.stem)
async def test_each_report_is_probed_as_expected(probe, path):
    options, *expected = path.with_suffix(".txt").read_text().splitlines()
    _, printed = await probe_again(probe, path, *options.removeprefix("hems probe").split())
    assert expected and [line for line in expected if line not in printed] == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_command_serves_a_dump_however_it_was_saved(tmp_path, capsys, encoding):
    (tmp_path / "dump.json").write_text(REPORTS[0].read_text(), encoding, newline="\r\n")
    assert main(["sim", "--dump", str(tmp_path / "dump.json"), "--port", "0", "--duration", "0"]) == 0
    assert "Dumped registers on 127.0.0.1:" in capsys.readouterr().out


def dump_of(*runs, **keys):
    return json.dumps({"format": 1, "ports": [{"registers": runs}]} | keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "truncated"),
        ("[meter]", "not a dump from hems probe"),
        (dump_of(RUN)[:-9], "truncated"),
        (dump_of(RUN, format=2), "at 'format'"),
        (dump_of(RUN, ports=[]), "at 'ports'"),
        (dump_of(RUN | {"words": [65536]}), "<= 65535 - at 'ports[0].registers[0].words[0]'"),
        (dump_of(RUN | {"address": 65535}), "runs past address 65535"),
        (dump_of(RUN | {"table": "coils"}), "'coils'"),
        (dump_of(RUN | {"\x1b[2J": 1}), "unknown field '?[2J'"),
        (dump_of(RUN, RUN | {"address": 11}), "holding register 11 of unit 1 is given twice"),
        (dump_of(*(RUN | {"address": 2 * index} for index in range(4097))), "length <= 4096"),
        ("[" * 100_000, "not a dump from hems probe"),
        (dump_of(RUN) + " " * (1 << 20), "1 MiB"),
    ],
    ids=lambda text: text[-25:],
)
def test_a_bad_dump_is_refused_with_its_cause(tmp_path, capsys, text, message):
    (path := tmp_path / "dump.json").write_text(text)
    assert main(["sim", "--dump", str(path), "--port", "0", "--duration", "0"]) == 2
    complaint = capsys.readouterr().err
    assert str(path) in complaint and message in complaint


def test_a_dump_takes_no_options_of_a_home(capsys):
    assert main(["sim", "--dump", str(REPORTS[0]), "--load-kw", "1"]) == 2
    assert "--load-kw has no meaning with --dump" in capsys.readouterr().err
