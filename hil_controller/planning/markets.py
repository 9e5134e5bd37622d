"""The names by which price providers know a place."""

import difflib
import re

# As Energy-Charts spells them, with the Energy Identification Code by which ENTSO-E knows each.
BIDDING_ZONES = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "BG": "10YCA-BULGARIA-R",
    "CH": "10YCH-SWISSGRIDZ",
    "CZ": "10YCZ-CEPS-----N",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "EE": "10Y1001A1001A39I",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "GR": "10YGR-HTSO-----Y",
    "HR": "10YHR-HEP------M",
    "HU": "10YHU-MAVIR----U",
    "IT-Calabria": "10Y1001C--00096J",
    "IT-Centre-North": "10Y1001A1001A70O",
    "IT-Centre-South": "10Y1001A1001A71M",
    "IT-North": "10Y1001A1001A73I",
    "IT-Sardinia": "10Y1001A1001A74G",
    "IT-Sicily": "10Y1001A1001A75E",
    "IT-South": "10Y1001A1001A788",
    "LT": "10YLT-1001A0008Q",
    "LV": "10YLV-1001A00074",
    "ME": "10YCS-CG-TSO---S",
    "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T",
    "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H",
    "PL": "10YPL-AREA-----S",
    "PT": "10YPT-REN------W",
    "RO": "10YRO-TEL------P",
    "RS": "10YCS-SERBIATSOV",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J",
    "SI": "10YSI-ELES-----O",
    "SK": "10YSK-SEPS-----K",
}
OCTOPUS_REGIONS = "ABCDEFGHJKLMNP"

_BY_LETTERS = {name.replace("-", "").upper(): name for name in BIDDING_ZONES} | {"DE": "DE-LU", "LU": "DE-LU"}


def bidding_zone_named(text: str, *, takes_codes: bool) -> str:
    """Its one spelling. Raises ValueError."""
    if takes_codes and re.fullmatch(r"[0-9]{2}Y[0-9A-Z-]{13}", text):
        return text
    letters = re.sub(r"[\s_-]", "", text).upper()
    if letters in _BY_LETTERS:
        return _BY_LETTERS[letters]
    close = [key for key in _BY_LETTERS if letters and key.startswith(letters)]
    names = [_BY_LETTERS[key] for key in close or difflib.get_close_matches(letters, _BY_LETTERS, 1)]
    hint = f"did you mean {' or '.join(names)}?" if names else f"known: {', '.join(BIDDING_ZONES)}"
    raise ValueError(f"bidding_zone {text!r} is not known; {hint}")
