"""Follows a page of the manual as its reader would: from top to bottom, in one folder."""

import re
import shlex
import subprocess
import sys
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import ValidationError

from dkf_mpi.case.document import Document
from dkf_mpi.case.keys.model import MODELS
from dkf_mpi.case.keys.schema import Settings
from dkf_mpi.cli.arguments import parser
from support.cases import INPUTS, ROOT
from support.commands import called, launched
from support.ranks import MPIEXEC

_FENCED = re.compile(r"^( *)(```+|~~~+)(\w*)([^\n]*)\n(.*?)^\1\2$", re.DOTALL | re.MULTILINE)
_COMMAND = re.compile(r"(?:(?:mpiexec -n (\d+) )?(dkf-mpi|python)|launch/dkf(?: -n (\d+))?) (.*)")
_SUBCOMMAND = re.compile(r"(?:dkf-mpi|launch/dkf(?: -n \w+)?) ([a-z]+)(.*)")


@dataclass(frozen=True)
class Block:
    language: str
    file: str | None  # from title="NAME" after the language
    text: str


def blocks(page, language=None):
    found = []
    for indent, _, tag, rest, text in _FENCED.findall(page.read_text()):
        title = re.search('title="(.+?)"', rest)
        found.append(Block(tag or "text", title and title[1], re.sub(f"(?m)^{indent}", "", text)))
    return [block for block in found if language in (None, block.language)]


def commands(block):
    """Without comments, and one to an item."""
    lines = (shlex.join(shlex.split(line, comments=True)) for line in block.text.replace("\\\n", " ").splitlines())
    return [command for line in lines if line for command in line.split(" '&&' ")]


@dataclass
class Reader:
    smaller: dict  # options to add, by a command's subcommand and first argument
    elsewhere: tuple  # patterns of the commands to check without running them
    names: dict = field(default_factory=lambda: {"__name__": "__main__"})  # of the Python blocks
    printed: dict = field(default_factory=dict)  # by each subcommand, the last time

    def follow(self, page):
        Path("inputs").symlink_to(INPUTS)
        text = page.read_text()
        prose = _FENCED.sub("", text)
        assert not re.search("```|~~~", prose), "a block is not closed"
        for quoted in re.findall("`([^`]+)`", prose):
            _check_usage(quoted)
        takers = {"sh": self._shell, "python": self._python, "toml": _check_keys, "text": _check_text}
        for block in blocks(page):
            assert block.language in takers, f"no test runs a block of {block.language}"
            if block.file:
                Path(block.file).write_text(block.text)
            takers[block.language](block)

    def _python(self, block):
        code = compile(block.text, block.file or "block", "exec")
        if not block.file:
            exec(code, self.names)

    def _shell(self, block):
        for command in commands(block):
            if any(re.match(pattern, command) for pattern in self.elsewhere):
                _check_options(command)
            else:
                self._run(command)

    def _run(self, command):
        known = _COMMAND.fullmatch(command)
        assert known, f"no test runs: {command}"
        count, words = int(known[1] or known[3] or 0), shlex.split(known[4])
        words += self.smaller.get(" ".join(words[:2]), [])
        if known[2] == "python":
            launcher = [MPIEXEC, "-n", str(count)] if count else []
            done = subprocess.run([*launcher, sys.executable, *words], capture_output=True, text=True, timeout=240)
        else:
            done = launched(count, *words) if count or words[0] == "scale" else called(*words)
            assert done.stdout, done.stderr
        assert done.returncode == 0, done.stderr
        self.printed[words[0]] = done.stdout


def _check_options(command):
    """dkf-mpi's must parse. A script of the project must exist, and know the options and variables it is given."""
    known = _COMMAND.fullmatch(command)
    if known and known[2] != "python":
        parser().parse_args(shlex.split(known[4]))
    elif script := re.search(r"\b(?:launch|slurm|benchmarks)/\S+", command):
        source = (ROOT / script[0]).read_text()
        for name in re.findall(r"--[a-z-]+|\bDKF_\w+", command):
            assert name in source, f"{script[0]} knows no {name}"


def _check_usage(line):
    """For a command that is only quoted, perhaps with placeholders: its subcommand and options exist."""
    if usage := _SUBCOMMAND.search(line):
        (subcommands,) = parser()._subparsers._group_actions
        assert usage[1] in subcommands.choices, f"no such subcommand: {line}"
        known = subcommands.choices[usage[1]]._option_string_actions
        assert set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", usage[2])) <= set(known), f"no such option: {line}"


def _check_text(block):
    """It may hold output, a formula or a synopsis, but nothing to type."""
    for line in block.text.splitlines():
        _check_usage(line)
        is_code = _COMMAND.match(line) or re.match(r"import \w|\[\w+\]$", line)
        assert not is_code or "[-" in line, f"mark the block as sh, python or toml: {line}"


def _check_keys(block):
    content = tomllib.loads(block.text)
    if {"model", "initial", "observations"} <= content.keys():
        Document.read(content).settings()
        return
    # An excerpt need not show its section, nor its model's kind.
    has_sections = all(isinstance(value, dict) for value in content.values())
    guesses = [content] if has_sections else [{section: content} for section in Settings.model_fields]
    faults = [
        _faults(guess | {"model": {"kind": kind} | guess.get("model", {})}) for guess in guesses for kind in MODELS
    ]
    assert not all(faults), min(faults, key=len)


def _faults(excerpt):
    """Apart from those that the keys left out could mend."""
    try:
        Settings.model_validate(excerpt)
    except ValidationError as error:
        return [
            (fault["loc"], fault["msg"])
            for fault in error.errors()
            if fault["type"] != "missing" and not (fault["type"] == "value_error" and isinstance(fault["input"], dict))
        ]
    return []
