"""How our curves stand against the analysis, the published points and the limits."""

import pandas as pd

POINT = ["quantity", "beams", "path", "x"]
ERRORS = ("angle", "delay", "gain", "position", "frequency", "channel")
AGREEMENT = 0.15  # between simulation and first-order analysis, from 10 dB up
DELAY_ALLOWANCE = 1.3  # over the published delay errors, whose scene is only partly known
BOUND_AGREEMENT = 0.2  # 180 trials leave 5 % of chance in an RMSE, and there are about a hundred
RATE_LOSS = 0.05  # bit/s/Hz; the published curves lose up to 0.044


def compare(curves: pd.DataFrame) -> pd.DataFrame:
    """For each claim and quantity, the range over beams, paths and SNR, and whether it holds."""
    table = curves.pivot(index=POINT, columns=["source", "series"], values="value")
    ours, published = table["beamtrack"], table["published"]
    agreement, against = ours["esprit"] / ours["analytical"], ours["esprit"] / published["esprit"]
    claims = [
        ("simulated / analytical", agreement, name, 10, 1 - AGREEMENT, 1 + AGREEMENT)
        for name in ERRORS
    ]
    claims += [
        ("simulated / published", against, name, 0, 0, DELAY_ALLOWANCE if name == "delay" else 1)
        for name in ERRORS
    ]
    at_bound, limits = ours["ml"] / ours["bound"], (1 - BOUND_AGREEMENT, 1 + BOUND_AGREEMENT)
    claims += [("default / bound", at_bound, name, -10, *limits) for name in ERRORS]
    loss = ours["perfect"] - ours["esprit"]
    claims.append(("perfect - estimated", loss, "rate", -10, -RATE_LOSS, RATE_LOSS))
    rows = []
    for claim, values, quantity, lowest_snr, least, most in claims:
        chosen = values[quantity].dropna()
        chosen = chosen[chosen.index.get_level_values("x") >= lowest_snr]
        holds = len(chosen) > 0 and bool(chosen.between(least, most).all())
        rows.append((claim, quantity, lowest_snr, chosen.min(), chosen.max(), least, most, holds))
    columns = ["comparison", "quantity", "from_snr", "min", "max", "lower_limit", "upper_limit"]
    return pd.DataFrame(rows, columns=[*columns, "holds"])
