"""Builds the Cython kernels and packs the examples; the rest of the packaging is in pyproject.toml."""

import shutil
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_py import build_py

KERNELS = Path("dkf_mpi/kernels")

# No -march: each hot loop is compiled once per instruction set and chosen on loading (see simd.h).
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"]


def extension(source: Path) -> Extension:
    return Extension(
        f"dkf_mpi.kernels.{source.stem}",
        [str(source)],
        include_dirs=[str(KERNELS)],
        depends=[str(header) for header in sorted(KERNELS.glob("*.h"))],
        extra_compile_args=FLAGS,
    )


class WithExamples(build_py):
    """Copies inputs/ into the package, without the scripts that made its data."""

    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            leave = shutil.ignore_patterns("*.py", "__pycache__", "results")
            shutil.copytree("inputs", Path(self.build_lib, "dkf_mpi", "inputs"), ignore=leave, dirs_exist_ok=True)


setup(
    cmdclass={"build_py": WithExamples},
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
