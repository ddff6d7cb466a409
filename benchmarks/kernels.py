"""Each function's share of a `tiled` step, and its speed beside dgemm's and a plain copy's.

perf takes the times. Callgrind counts how often each instruction runs, and objdump says what that one computes and
moves. Needs those three, on x86-64; AVX2 is forced, since Callgrind has no AVX-512.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
from common import field, median_seconds, show
from speed import dgemm_megaflop

import dkf_mpi

CASES = {
    "tiled": (4.0, 0.05, {"levels": 1, "collar": 3, "halo": 8}),
    "levels": (32.0, 0.002, {"levels": 3, "ring": 2, "block": 64, "collar": 1, "halo": 2}),
}
ENVIRONMENT = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OPENBLAS_CORETYPE": "Haswell", "DKF_INSTRUCTIONS": "avx2"}
BYTES = {"BYTE": 1, "WORD": 2, "DWORD": 4, "QWORD": 8, "XMMWORD": 16, "YMMWORD": 32}
TIMED_STEPS = 20
SAMPLES_A_SECOND = 2000


def take_steps(name: str, side: int, steps: int) -> None:
    """It waits for a line before the steps and after them, so that a tool sees nothing else."""
    length, fraction, widths = CASES[name]
    with mock.patch("dkf_mpi.filters.widths.policy._warn_if_too_small"):  # under Callgrind it takes many minutes
        estimator = dkf_mpi.Filter(field([side, side], length, fraction) | {"filter": widths})
    rng = np.random.default_rng(0)
    sensors = round(fraction * side**2)
    rows = np.where(rng.random((steps + 1, sensors)) < 0.2, np.nan, rng.normal(size=(steps + 1, sensors)))
    estimator.update(rows[0])
    input("ready\n")
    for row in rows[1:]:
        estimator.predict()
        estimator.update(row)
    input("done\n")


def watched(prefix: list[str], name: str, side: int, steps: int, attach: Callable[[int], Callable[[], object]]) -> None:
    """`attach` gets the process's id, and returns what detaches."""
    command = [*prefix, sys.executable, __file__, name, f"--side={side}", f"--take={steps}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=ENVIRONMENT) as child:
        child.stdout.readline()
        detach = attach(child.pid)
        print(file=child.stdin, flush=True)
        child.stdout.readline()
        detach()
        child.communicate("\n")


def output_of(*command: object) -> str:
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout


def seconds_by_function(name: str, side: int, file: Path) -> Counter[str]:
    def attach(pid: int) -> Callable[[], object]:
        options = f"record -q -e cpu-clock -F {SAMPLES_A_SECOND} -p {pid} -o".split()
        perf = subprocess.Popen(["perf", *options, file])
        time.sleep(1)
        return lambda: (perf.send_signal(signal.SIGINT), perf.wait())

    watched([], name, side, TIMED_STEPS, attach)
    samples = Counter(line.split()[1] for line in output_of("perf", "script", "-F", "ip,sym", "-i", file).splitlines())
    return Counter({function: count / SAMPLES_A_SECOND / TIMED_STEPS for function, count in samples.items()})


def executions(name: str, side: int, file: Path) -> dict[str, dict[str, Counter[int]]]:
    """In one step: by function, library and address."""

    def attach(pid: int) -> Callable[[], object]:
        output_of("callgrind_control", "--instr=on", pid)
        return lambda: output_of("callgrind_control", "--instr=off", pid)

    options = "-q --tool=callgrind --instr-atstart=no --dump-instr=yes --compress-pos=no --compress-strings=no"
    watched(["valgrind", *options.split(), f"--callgrind-out-file={file}"], name, side, 1, attach)
    counts: dict[str, dict[str, Counter[int]]] = defaultdict(lambda: defaultdict(Counter))
    lines = iter(file.read_text().splitlines())
    for line in lines:
        key, _, value = line.partition("=")
        if key == "ob":
            library = value
        elif key == "fn":
            function = value
        elif key == "calls":
            next(lines)  # the callee's own cost
        elif line.startswith("0x"):
            address, _, count = line.split()
            counts[function][library][int(address, 16)] += int(count)
    return counts


def work_of(instruction: str) -> tuple[int, int]:
    """Its flops in double precision, and the bytes that it loads or stores."""
    operand = re.search(r"(\w+) PTR", instruction)
    moved = BYTES.get(operand[1], 0) if operand and not instruction.startswith(("prefetch", "nop")) else 0
    kind = re.match(r"v?(fn?m(?:add|sub)\d+|add|sub|mul|div|sqrt)([sp])d\b", instruction)
    if not kind:
        return 0, moved
    lanes = 1 if kind[2] == "s" else 4 if "ymm" in instruction else 2
    return lanes * (2 if kind[1].startswith("f") else 1), moved


def work_in(libraries: dict[str, Counter[int]]) -> np.ndarray:
    total = np.zeros(2)
    for library, counts in libraries.items():
        span = f"--start-address={min(counts)}", f"--stop-address={max(counts) + 15}"
        listing = output_of("objdump", "-d", "-Mintel", "--no-show-raw-insn", *span, library)
        for address, instruction in re.findall(r"^ *([0-9a-f]+):\t(.*)", listing, re.MULTILINE):
            total += np.multiply(work_of(instruction), counts[int(address, 16)])
    return total


def copied_bytes_a_second() -> float:
    """Read and written, on arrays that no cache holds."""
    source, target = np.ones((2, 2**25))
    return 2 * source.nbytes / median_seconds(lambda: np.copyto(target, source))


def report(name: str, side: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        before = dgemm_megaflop()
        seconds = seconds_by_function(name, side, Path(folder, "perf"))
        dgemm, copy = 2e6 / (before + dgemm_megaflop()), copied_bytes_a_second()
        counts = executions(name, side, Path(folder, "callgrind"))
    step = seconds.total()
    print(f"dgemm {dgemm / 1e9:.1f} Gflop/s, copy {copy / 1e9:.1f} GB/s, a state's step {step / side**2 * 1e6:.1f} µs")
    show("function", "% of the step", "kflop a state", "flops over dgemm's", "bytes over a copy's")
    for function, spent in seconds.most_common():
        if spent >= 0.015 * step:
            # The tools name a few of the C library's functions differently.
            flops, moved = work_in(counts[function]) if function in counts else (np.nan, np.nan)
            show(function, 100 * spent / step, flops / side**2 / 1e3, flops / spent / dgemm, moved / spent / copy)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--side", type=int, default=160)
    parser.add_argument("--take", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.take:
        take_steps(arguments.case, arguments.side, arguments.take)
    else:
        report(arguments.case, arguments.side)
