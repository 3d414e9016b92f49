"""The README and the docs agree with the product and with each other."""

import shlex
from functools import cache
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

import ubi_ray
from tools import pages, write_options
from ubi_ray import cli
from ubi_ray.options.commands import COMMANDS
from ubi_ray.options.settings import resolve

each_page = pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
anchors = cache(pages.anchors)


def test_the_page_of_options_is_current():
    written = write_options.PAGE.read_text("utf-8")
    assert written == write_options.page(), "Run `make stub`."


def leads_somewhere(page, link):
    address = urlsplit(link)
    target = (page.parent / unquote(address.path)).resolve() if address.path else page
    return target.exists() and (not address.fragment or address.fragment in anchors(target))


@each_page
def test_every_relative_link_leads_to_a_file_and_a_heading(page):
    relative = [link for link in pages.links(page) if not urlsplit(link).scheme]
    assert [link for link in relative if not leads_somewhere(page, link)] == []


def commands_on(page):
    """A sentence may give just a command's name, or a pattern with COMMAND in its place."""
    shell = [block for block in pages.blocks(page) if block.language == "sh"]
    lines = [line for block in shell for line in pages.shell_lines(block)]
    spans = [span for span in pages.code_spans(page) if span.count(" ") > 1]
    found = (line.strip().removeprefix(".venv/bin/") for line in lines + spans)
    return [line for line in found if line.startswith("ubi-ray ") and "COMMAND" not in line]


def exit_status(line):
    arguments = shlex.split(line, comments=True)[1:]
    for flag, value in pairwise(arguments):
        if flag == "--config":
            Path(value).touch()
    try:
        return cli.main(arguments)
    except SystemExit as stop:  # which is how argparse ends, after an error or --help
        return stop.code


@each_page
def test_every_command_has_valid_arguments(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in COMMANDS:
        monkeypatch.setitem(vars(ubi_ray), name, lambda *_, _of=name, **given: resolve(_of, given))
    assert [line for line in commands_on(page) if exit_status(line) != 0] == []


def test_commands_are_found_in_blocks_and_in_sentences(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("Run `ubi-ray verify run`.\n\n```sh\nubi-ray demo \\\n    --csv\nls\n```\n")
    assert commands_on(page) == ["ubi-ray demo --csv", "ubi-ray verify run"]
