"""Writes stations.csv. The paper gives the routine network's size and look, but not its positions."""

from pathlib import Path

import numpy as np

#: columns from and to, and the number of sensors: an ocean, a land, an ocean, a land
STRIPS = (0, 12, 14), (12, 21, 39), (21, 29, 10), (29, 36, 30)

rng, lines = np.random.default_rng(2007), ["id,x,y"]
for first, last, count in STRIPS:
    for cell in np.sort(rng.choice(9 * (last - first), count, replace=False)):
        lines.append(f"s{len(lines)},{cell % 9},{first + cell // 9}")
Path(__file__).with_name("stations.csv").write_text("\n".join(lines) + "\n")
