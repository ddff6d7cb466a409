"""The tiled filter, with default settings, against the exact one."""

import numpy as np
from common import calibration, excess, field, filtered, show


def holes(side: int) -> np.ndarray:
    y, x = np.mgrid[:side, :side]
    return (np.hypot(x - 20, y - 25) > 9) & (np.hypot(x - 48, y - 44) > 6) & ~((x == 40) & (y < 30))


CASES = {
    "64 × 64, length 1, 5% observed": field([64, 64], 1, 0.05),
    "64 × 64, length 2, 5%": field([64, 64], 2, 0.05),
    "64 × 64, length 4, 5%": field([64, 64], 4, 0.05),
    "the same, with holes and a wall": field([64, 64], 4, 0.05, mask=holes(64)),
    "the same, with advection": field([64, 64], 4, 0.05, velocity=[0.2, -0.15], decay=0.01),
    "64 × 64, length 8, 1%": field([64, 64], 8, 0.01),
    "20 × 20 × 20, length 2, 5%": field([20, 20, 20], 2, 0.05, steps=8),
}

if __name__ == "__main__":
    show("case", "collar", "halo", "excess", "calibration", "single states", "log-likelihood error a value")
    for name, case in CASES.items():
        exact, tiled = filtered(case, "exact"), filtered(case, "tiled")
        ratio, widths = tiled.variance / exact.variance, tiled.summary["filter"]
        error = (tiled.loglikelihood.sum() - exact.loglikelihood.sum()) / exact.summary["observed"]
        figures = excess(tiled, exact), calibration(tiled, exact), f"{ratio.min():.2f} to {ratio.max():.2f}"
        show(name, widths["collar"], widths["halo"], *figures, float(error))
