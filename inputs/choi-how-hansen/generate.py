"""Writes stations.csv. The paper gives the routine network's size and look, but not its positions."""

from pathlib import Path

#: columns from and to, and the number of sensors: an ocean, a land, an ocean, a land
STRIPS = (0, 12, 14), (12, 21, 39), (21, 29, 10), (29, 36, 30)
GOLDEN = (5**0.5 - 1) / 2

# A Fibonacci lattice in each strip. Random positions leave holes in the stormy north, where the filter loses track.
lines = ["id,x,y"]
for first, last, count in STRIPS:
    for k in range(count):
        lines.append(f"s{len(lines)},{int(9 * ((k + 1) * GOLDEN % 1))},{first + k * (last - first) // count}")
Path(__file__).with_name("stations.csv").write_text("\n".join(lines) + "\n")
