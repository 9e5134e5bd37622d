"""The figures of Chin, Bernstein and Hug (arXiv:1909.01215), which they measured on the ECO data set."""

Figures = dict[str, dict[str, float | None]]
"""By row, then by measure."""

TRACKING = ("NRMSE", "MAPE", "NMAE")
INFORMATION = ("IID MI, 1 s", "Markov MI, 1 s", "IID MI, 1 min", "Markov MI, 1 min")
RESOLUTIONS_S = {"1 s": 1, "1 min": 60, "5 min": 300}
BY_RESOLUTION = tuple(f"{kind} MI, {name}" for kind in ("IID", "Markov") for name in RESOLUTIONS_S)
REFERENCE, BINARY, RELAXED = "Reference", "Centralised, binary", "Centralised, relaxed"

_SWEEPS = {
    REFERENCE: (1.694, 0.7878, 4.699, 0.248, 0.020, 0.280, 0.193),
    BINARY: (0.336, 0.295, 3.71, 0.236, 0.018, 0.277, 0.140),
    RELAXED: (0.322, 0.283, 3.53, 0.221, 0.015, 0.270, 0.147),
    "N = 15": (2.69, 1.61, 5.42, 0.301, 0.018, 0.354, 0.228),
    "N = 25": (1.51, 0.827, 4.32, 0.223, 0.020, 0.244, 0.164),
    "r = 0.008": (2.80, 1.63, 5.13, 0.256, 0.019, 0.300, 0.194),
    "r = 0.016": (1.56, 0.914, 4.41, 0.247, 0.022, 0.279, 0.184),
    "sigma2 = 0": (1.691, 0.7873, 4.695, 0.248, 0.020, 0.281, 0.192),
    "sigma2 = 0.001": (1.694, 0.7883, 4.703, 0.247, 0.020, 0.281, 0.192),
    "mu = 0": (1.68, 0.777, 4.61, 0.254, 0.020, 0.287, 0.194),
    "mu = 11 to 19": (1.78, 0.866, 5.21, 0.237, 0.020, 0.269, 0.196),
    "K = 600": (1.70, 0.796, 4.71, 0.247, 0.020, 0.276, 0.196),
    "K = 1200": (1.69, 0.785, 4.69, 0.248, 0.020, 0.282, 0.196),
    "sigma1 = 3": (3.17, 2.05, 4.41, 0.253, 0.018, 0.294, 0.189),
    "sigma1 = 7": (1.65, 0.978, 4.86, 0.250, 0.023, 0.285, 0.204),
}
_VIEWS = {
    "GS": (0.236, 0.039, 0.306, 0.249),
    "DA": (0.102, 0.022, 0.139, 0.224),
    "DAGS": (0.086, 0.033, 0.138, 0.225),
}
_PRIVACY_ONLY = {
    "Home 1, every 1 s": (0.068, 0.067, 0.092, 0.011, 0.102, 0.393),
    "Home 1, every 1 min": (0.412, 0.437, 0.358, 0.0030, 0.220, 0.522),
    "Home 1, every 5 min": (0.074, 0.079, 0.105, 0.000695, 0.038, 0.195),
    "Home 11, every 1 s": (0.681, 0.689, 0.736, 0.031, 0.232, 0.309),
    "Home 11, every 1 min": (0.446, 0.579, 0.571, 0.006, 0.216, 0.320),
    "Home 11, every 5 min": (0.361, 0.414, 0.552, 0.004, 0.099, 0.318),
}

SWEEP_ROWS, VIEW_ROWS, PRIVACY_ONLY_ROWS = tuple(_SWEEPS), tuple(_VIEWS), tuple(_PRIVACY_ONLY)
PUBLISHED: Figures = {
    row: dict(zip(measures, values, strict=True))
    for table, measures in (
        (_SWEEPS, TRACKING + INFORMATION),
        (_VIEWS, INFORMATION),
        (_PRIVACY_ONLY, BY_RESOLUTION),
    )
    for row, values in table.items()
}
