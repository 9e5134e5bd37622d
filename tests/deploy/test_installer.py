"""The installer, always into a scratch prefix, where it leaves users and services alone."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# Stands in for `python3 -m venv DIR`, with a pip and a hems that exit as the test says.
PYTHON = f"""#!/bin/sh
[ "$1 $2" = "-m venv" ] || exec {sys.executable} "$@"
mkdir -p "$3/bin"
printf '#!/bin/sh\\nexit "${{PIP_STATUS:-0}}"\\n' > "$3/bin/python"
printf '#!/bin/sh\\nexit "${{CHECK_STATUS:-0}}"\\n' > "$3/bin/hems"
chmod +x "$3"/bin/*
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the installer is for Linux")


def install(checkout, prefix, *arguments, **environment):
    command = [checkout / "deploy/install.sh", "--prefix", prefix, *arguments]
    return subprocess.run(command, env={**os.environ, **environment}, capture_output=True, text=True)


def files(folder):
    return sorted(
        str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file() or path.is_symlink()
    )


def test_install_upgrade_and_uninstall_keep_what_is_the_owners(tmp_path, monkeypatch):
    checkout, prefix = tmp_path / "check out", tmp_path / "pre fix"
    for name in ("deploy", "configs"):
        shutil.copytree(ROOT / name, checkout / name)
    for name in ("hil_controller", "device_drivers", "sim_devices", "bin"):
        (checkout / name).mkdir()
    (checkout / "bin/python3").write_text(PYTHON)
    (checkout / "bin/python3").chmod(0o755)
    monkeypatch.setenv("PATH", str(checkout / "bin"), prepend=os.pathsep)
    current, config = prefix / "opt/hems/current", prefix / "etc/hems/home.toml"

    def upgrade(version, **environment):
        (checkout / "pyproject.toml").write_text(version)
        return install(checkout, prefix, **environment)

    assert "Installed." in upgrade("1").stdout
    assert (prefix / "usr/local/bin/hems").resolve() == current.resolve() / "bin/hems"
    assert (prefix / "etc/systemd/system/hems-home.service").exists()
    config.write_text("mine")
    (prefix / "etc/hems/state/journal").write_text("mine")
    first, before = current.resolve(), files(prefix)
    assert "Up to date." in upgrade("1").stdout and files(prefix) == before

    assert "could not be installed" in upgrade("2", PIP_STATUS="1").stderr
    assert "refuses that config" in upgrade("2", CHECK_STATUS="2").stderr
    assert current.resolve() == first
    assert upgrade("2").returncode == 0 and current.resolve() != first and first.exists()
    assert upgrade("3").returncode == 0 and not first.exists()

    assert install(checkout, prefix, "--purge").returncode == 2
    assert install(checkout, prefix, "--uninstall").returncode == 0
    assert files(prefix) == ["etc/hems/home.toml", "etc/hems/state", "var/lib/hems/journal"]
    assert config.read_text() == "mine"
    assert install(checkout, prefix, "--uninstall", "--purge").returncode == 0
    assert files(prefix) == []

    assert install(checkout, prefix, "--aggregator").returncode == upgrade("4").returncode == 0
    assert files(prefix / "etc/systemd/system") == ["hems-aggregator.service"]


@pytest.mark.skipif(
    not os.environ.get("HEMS_TEST_INSTALL"), reason="downloads packages: set HEMS_TEST_INSTALL=1"
)
@pytest.mark.timeout(900)
def test_a_real_installation_checks_its_configs_and_runs_the_demo(tmp_path):
    for role in ([], ["--aggregator"]):
        result = install(ROOT, tmp_path, *role)
        assert result.returncode == 0, result.stderr
    for arguments in (
        "check --config etc/hems/home.toml",
        "aggregator --config etc/hems-aggregator/aggregator.toml --print-key",
        "demo --homes 2 --duration 3",
    ):
        subprocess.run([tmp_path / "usr/local/bin/hems", *arguments.split()], cwd=tmp_path, check=True)
    assert (tmp_path / "var/lib/hems-aggregator/signing-key.pem").exists()
