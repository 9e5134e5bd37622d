"""An emulated ARM machine with no network card, wired to a simulated home by two USB serial adapters."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PATIENCE_S = 2400
# Hardening that only costs the emulator time is off.
_KERNEL_OPTIONS = "console=ttyAMA0 quiet mitigations=off norandmaps init_on_alloc=0 audit=0"
# On a busy host, a sound release needs more than systemd's usual 90 s to start.
_KERNEL_OPTIONS += " systemd.default_timeout_start_sec=600"


class GuestError(AssertionError):
    """A script in the guest failed."""


class Guest:
    """Runs on a throw-away layer over `disk`, which stays as it is."""

    def __init__(self, image, disk):
        self._image = image
        self._scratch = tempfile.TemporaryDirectory(prefix="hems-pi-")
        self._folder = Path(self._scratch.name)
        self._disk = self._folder / "disk.qcow2"
        self.share = self._folder / "share"
        self.share.mkdir()
        for end in ("in", "out"):
            os.mkfifo(self._folder / f"shell.{end}")
        self._shell = os.open(self._folder / "shell.in", os.O_RDWR)
        kind = "raw" if disk.suffix == ".img" else "qcow2"
        subprocess.run(["qemu-img", "create", "-qf", "qcow2", "-F", kind, "-b", disk, self._disk], check=True)
        command = [sys.executable, "-u", "-m", "hil_controller", "sim", "--port", "0", "--load-kw", "1"]
        command += ["--inverter-transport", "rtu-over-tcp", "--meter-transport", "rtu-over-tcp"]
        command += ["--duration", "7200"]
        self._sim = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self._ports = [re.search(r"127.0.0.1:(\d+)", self._sim.stdout.readline())[1] for _ in range(2)]
        self._boot()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in (self._qemu, self._sim):
            process.kill()
            process.communicate()
        os.close(self._shell)
        self._scratch.cleanup()

    def run(self, script, on_moment=None):
        """As root, stopping at the first command that fails. Returns the output."""
        output, status, moment = (self.share / name for name in ("output", "status", "moment"))
        (self.share / "script").write_text(script)
        output.write_text("")
        status.write_text("")
        os.write(
            self._shell, b"bash -e /share/script >/share/output 2>&1 </dev/null; echo $? >/share/status\n"
        )
        began_s = time.monotonic()
        while not status.read_text():
            if self._qemu.poll() is not None or time.monotonic() - began_s > PATIENCE_S:
                console = (self._folder / "console").read_text(errors="replace")
                raise RuntimeError(f"no answer to {script}\n{output.read_text()}\n{console[-2000:]}")
            if moment.exists():
                on_moment(moment.read_text().strip())
                moment.unlink()
            time.sleep(0.1)
        text = output.read_text()
        print(f"$ {script.strip()}\n{text}({time.monotonic() - began_s:.0f} s)", flush=True)
        if int(status.read_text()):
            raise GuestError(f"{script}\n{text}")
        return text.strip()

    def save_disk(self, path):
        """What a power cut would leave at this instant: nothing that is only in the guest's memory."""
        self._monitor("stop")
        shutil.copyfile(self._disk, path)
        self._monitor("cont")

    def cut_power_and_boot(self):
        self._qemu.kill()
        self._qemu.wait()
        self._boot()

    def stop_simulator(self):
        """Returns its account of what was done to the battery."""
        self._sim.send_signal(signal.SIGINT)
        return self._sim.stdout.read()

    def _boot(self):
        # With cache=unsafe the guest's writes still reach the file. Only the host does not sync it.
        options = (
            "-M virt -cpu cortex-a72 -smp 1 -m 2048 -nic none -display none -serial file:console"
            " -qmp unix:monitor,server=on,wait=off -drive file=disk.qcow2,if=virtio,cache=unsafe"
            " -virtfs local,path=share,mount_tag=share,security_model=none -device virtio-rng-pci"
            " -device virtio-serial -chardev pipe,id=shell,path=shell"
            " -device virtserialport,chardev=shell,name=shell -device qemu-xhci"
        )
        for name, port in zip(("inverter", "meter"), self._ports, strict=True):
            options += f" -chardev socket,id={name},host=127.0.0.1,port={port},reconnect=1,nodelay=on"
            options += f" -device usb-serial,chardev={name},serial={name},always-plugged=on"
        command = [
            "qemu-system-aarch64",
            *options.split(),
            "-append",
            _KERNEL_OPTIONS,
        ]
        command += ["-kernel", self._image / "kernel", "-initrd", self._image / "initrd"]
        self._qemu = subprocess.Popen(command, cwd=self._folder, stdin=subprocess.DEVNULL)

    def _monitor(self, command):
        with socket.socket(socket.AF_UNIX) as channel, channel.makefile("r") as lines:
            channel.connect(str(self._folder / "monitor"))
            for each in ("qmp_capabilities", command):
                channel.sendall(json.dumps({"execute": each}).encode())
                while "return" not in (answer := json.loads(lines.readline())):
                    assert "error" not in answer, answer
