"""Figs. 2 and 3: a quantity against χ in both schemes, and the factor in χ between them."""

import numpy as np
import points
from common import COLOURS, LABELS


def errors(series, key, scheme):
    """Each χ, and the worst error from there on, against the best value that there is."""
    best = series["holomorphic"][-1]
    rows = [row for row in series[scheme] if row is not best]
    distances = [abs(row[key] - best[key]) for row in rows]
    worst = np.maximum.accumulate(distances[::-1])[::-1]
    return np.array([row["chi_used"] for row in rows]), worst


def chi_factor(series, key):
    """The largest frozen χ, its error, and the χ at which projector derivatives match that.

    That χ is interpolated on logarithmic axes. It is None if it lies outside the range computed.
    """
    chis, found = errors(series, key, "holomorphic")
    frozen, error = (values[-1] for values in errors(series, key, "frozen"))
    if not len(chis) or not found[-1] <= error <= found[0]:
        return frozen, error, None
    return frozen, error, np.exp(np.interp(-np.log(error), -np.log(found), np.log(chis)))


def panel(ax, records, key, title, **chosen):
    """Draw one quantity of the chosen records, and print it."""
    print(title.replace("$", ""))
    ax.set(xlabel=r"$\chi$", title=title)
    ax.ticklabel_format(useOffset=False)
    series = {scheme: points.series(records, scheme=scheme, **chosen) for scheme in LABELS}
    for scheme, rows in series.items():
        chis, values = ([row[name] for row in rows] for name in ("chi_used", key))
        ax.plot(chis, values, "o-", color=COLOURS[scheme], ms=4, lw=1, label=LABELS[scheme])
        print(f"  {scheme}:", ", ".join(f"{c}: {x:.7f}" for c, x in zip(chis, values, strict=True)))
        if len(rows) > 1:
            print(f"    moves {values[-1] - values[-2]:.1e} since chi = {chis[-2]}")
    if all(series.values()):
        frozen, error, matching = chi_factor(series, key)
        match = "outside this range of chi"
        if matching:
            match = f"at chi = {matching:.0f}, a factor of {frozen / matching:.1f}"
        print(f"  frozen is off by {error:.1e} at chi = {frozen}; derivatives match that {match}")
