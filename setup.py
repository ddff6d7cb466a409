"""Builds the Cython kernels and packs the examples; the rest of the packaging is in pyproject.toml."""

import os
import platform
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from typing import NamedTuple

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

KERNELS = Path("dkf_mpi/kernels")
JOBS = min(os.cpu_count() or 1, 4)

# No -march: each hot loop is compiled once per instruction set and chosen on loading (see simd.h).
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv", "-Wno-psabi"]


class InstructionSet(NamedTuple):
    name: str
    lanes: int
    features: tuple[str, ...] = ()
    optimise: str = "-O3"

    @property
    def flags(self) -> list[str]:
        return [
            *FLAGS,
            self.optimise,
            f"-DSET={self.name}",
            f"-DLANES={self.lanes}",
            *(f"-m{f}" for f in self.features),
        ]

    @property
    def test(self) -> str:
        """In C."""
        checks = " && ".join(f'__builtin_cpu_supports("{feature}")' for feature in self.features)
        return f"(__builtin_cpu_init(), {checks})" if checks else "1"


def instruction_sets() -> list[InstructionSet]:
    """From the fastest. The last is never chosen unasked: it lets any processor test the loops of eight lanes."""
    machine = platform.machine().lower()
    for_tests = InstructionSet("generic8", 8, optimise="-O1")
    if machine not in ("x86_64", "amd64"):
        return [InstructionSet("neon" if machine in ("aarch64", "arm64") else "generic2", 2), for_tests]
    avx2 = InstructionSet("avx2", 4, ("avx2", "fma"))
    avx512 = InstructionSet("avx512", 8, (*avx2.features, "avx512f", "avx512dq", "avx512vl"))
    return [avx512, avx2, InstructionSet("sse2", 2), for_tests]


SETS = instruction_sets()


def sets_in_c() -> str:
    names = ", ".join(f'"{each.name}"' for each in SETS)
    tests = "".join(f"set == {number} ? {each.test} : " for number, each in enumerate(SETS))
    return f"""enum {{ SETS = {len(SETS)} }};
static const char *const SET_NAMES[] = {{{names}}};
static int has_set(int set) {{ return {tests}0; }}
"""


def vectorised(header: Path) -> list[str]:
    return re.findall(r"^VECTORISED [^(]*?(\w+)\(", header.read_text(), re.MULTILINE)


def table_in_c(header: Path) -> str:
    """The addresses of a header's functions, as compiled for the set SET."""
    return f"""#include "{header.resolve()}"
#define JOINED(first, second) first##second
#define TABLE(set) JOINED({header.stem}_, set)
void *const TABLE(SET)[] = {{{", ".join(vectorised(header))}}};
"""


def dispatch_in_c(header: Path) -> str:
    """What Cython includes in the header's place."""
    tables = [f"{header.stem}_{each.name}" for each in SETS]
    calls = "".join(
        f"#define {name}(...) ((__typeof__(&{name})){header.stem}_tables[chosen_set][{number}])(__VA_ARGS__)\n"
        for number, name in enumerate(vectorised(header))
    )
    return f"""#include "{header.resolve()}"
#include "simd_choice.h"
extern void *const {"[], *const ".join(tables)}[];
static void *const *const {header.stem}_tables[] = {{{", ".join(tables)}}};
{calls}"""


def loops_of(source: Path) -> set[Path]:
    """The headers of vectorised loops that a Cython file calls."""
    text = source.read_text()
    headers = {KERNELS / name for name in re.findall(r'extern from "(\w+\.h)"', text)}
    included = (loops_of(KERNELS / name) for name in re.findall(r'^include "(.+)"', text, re.MULTILINE))
    return {header for header in headers if header.exists() and vectorised(header)}.union(*included)


class WithInstructionSets(build_ext):
    """Compiles each header of loops for each set, and links the copies into the modules that call them."""

    def build_extensions(self) -> None:
        written = Path(self.build_temp, "loops")
        written.mkdir(parents=True, exist_ok=True)
        (written / "instruction_sets.h").write_text(sets_in_c())
        loops = {module.name: loops_of(KERNELS / f"{module.name.split('.')[-1]}.pyx") for module in self.extensions}
        headers = sorted(set().union(*loops.values()))
        for header in headers:
            # Over the copy that Cython leaves beside its C files, which the compiler would find first.
            Path("build", header).write_text(dispatch_in_c(header))
            (written / f"{header.stem}.c").write_text(table_in_c(header))

        def compiled(header: Path, target: InstructionSet) -> str:
            flags = [*target.flags, "-fvisibility=hidden"]
            source = str(written / f"{header.stem}.c")
            return self.compiler.compile([source], str(written / target.name), extra_postargs=flags)[0]

        with ThreadPoolExecutor(JOBS) as pool:
            objects = {copy: pool.submit(compiled, *copy) for copy in product(headers, SETS)}
        for module in self.extensions:
            module.include_dirs = [str(written), str(KERNELS)]
            module.extra_objects = [objects[copy].result() for copy in product(sorted(loops[module.name]), SETS)]
        self.parallel = self.parallel or JOBS
        super().build_extensions()


def extension(source: Path) -> Extension:
    return Extension(
        f"dkf_mpi.kernels.{source.stem}",
        [str(source)],
        depends=[str(header) for header in sorted(KERNELS.glob("*.h"))],
        extra_compile_args=[*FLAGS, "-O2"],  # Cython's own code is long, and gains nothing from more
    )


class WithExamples(build_py):
    """Copies inputs/ into the package, without the scripts that made its data."""

    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            leave = shutil.ignore_patterns("*.py", "__pycache__", "results")
            shutil.copytree("inputs", Path(self.build_lib, "dkf_mpi", "inputs"), ignore=leave, dirs_exist_ok=True)


setup(
    cmdclass={"build_ext": WithInstructionSets, "build_py": WithExamples},
    ext_modules=cythonize(
        [extension(source) for source in sorted(KERNELS.glob("*.pyx"))],
        build_dir="build",
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "initializedcheck": False,
        },
    ),
)
