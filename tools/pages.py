"""The manual's pages, and the code, links and headings in them."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt
from markdown_it.token import Token

from tools import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


class Block(NamedTuple):
    """A fenced block of code, with the line of its page on which it opens."""

    language: str
    code: str
    line: int


def _tokens(page: Path) -> list[Token]:
    return MarkdownIt().enable("table").parse(page.read_text("utf-8"))


def _inline_tokens(page: Path) -> Iterator[Token]:
    return (child for token in _tokens(page) for child in token.children or [])


def blocks(page: Path) -> list[Block]:
    """Return a page's fenced blocks, in order."""
    return [
        Block(token.info, token.content, token.map[0] + 1)
        for token in _tokens(page)
        if token.type == "fence" and token.map
    ]


def shell_lines(block: Block) -> list[str]:
    """Return the lines of a shell block, with each continued line joined to the next."""
    return re.sub(r"\s*\\\n\s*", " ", block.code).splitlines()


def code_spans(page: Path) -> list[str]:
    """Return all that is set as code within a page's sentences and tables."""
    return [token.content for token in _inline_tokens(page) if token.type == "code_inline"]


def links(page: Path) -> list[str]:
    """Return the targets of a page's links and pictures."""
    targets = (token.attrs.get("href") or token.attrs.get("src") for token in _inline_tokens(page))
    return [str(target) for target in targets if target]


def anchors(page: Path) -> set[str]:
    """Return the anchors that GitHub gives to a page's headings. It numbers any that repeat."""
    tokens = _tokens(page)
    headings = (tokens[at + 1] for at, token in enumerate(tokens) if token.type == "heading_open")
    titles = ("".join(part.content for part in each.children or []) for each in headings)
    counts = Counter(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)
    return {f"{name}-{k}" if k else name for name, count in counts.items() for k in range(count)}
