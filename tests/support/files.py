"""Small files for the readers' tests."""

from datetime import datetime

from hil_controller.files import FileOptions, read_series


def unix(text):
    """An ISO time with its offset, as Unix time."""
    return datetime.fromisoformat(text).timestamp()


def read_text(folder, content, kind="load", **options):
    """Dates are in UTC unless the options say otherwise, so that the machine's zone does not matter."""
    path = folder / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_series(path, kind, FileOptions(**{"timezone": "UTC", **options}))


def eco_text(powers_w):
    rest = "60,20,10,0.3,0.4,0.2,0.1,241.6,241,242,240,120,321,297,293"
    return "".join(",".join(["-1"] * 16) + "\n" if power == -1 else f"{power},{rest}\n" for power in powers_w)


def seconds_text(powers_w, first_s=0):
    rows = (f"{second},{power}\n" for second, power in enumerate(powers_w, first_s) if power is not None)
    return "second,power_w\n" + "".join(rows)
