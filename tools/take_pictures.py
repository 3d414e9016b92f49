"""Take the manual's pictures, from the reports of the demo and of the tutorial's commands.

Run it as `python -m tools.take_pictures`, with Chromium on the PATH.
"""

import re
import tempfile
from pathlib import Path
from typing import NamedTuple

from PIL import Image, ImageOps

import ubi_ray
from tests.loopback import stay_on_loopback
from tools import ROOT, chromium, run_docs

_WIDTH, _MOST_HEIGHT, _MARGIN = 1020, 3000, 20  # in pixels
_COLOURS = 64


class Picture(NamedTuple):
    """A run's report, from where the HTML `start` first occurs to where `end` next does."""

    run: str
    start: str
    end: str


PICTURES = {
    "report.png": Picture("demo-run", "<h1>", "<h2>The rate card"),
    "pictures/verdict.png": Picture("verdict-2026", "<h1>", "<h3>Discounts of"),
    "pictures/plan.png": Picture("plan-2027", "<h1>", '<div class="caution">'),
    "pictures/rate-card.png": Picture("plan-2027", "<h2>The rate card", "<h2>"),
}


def _excerpt(report: str, picture: Picture) -> str:
    """Return a page with a report's styles, and only the pictured part of its body."""
    head, body = report.split("<body>")
    part = re.search(f"{re.escape(picture.start)}.*?(?={re.escape(picture.end)})", body, re.DOTALL)
    if not part:
        raise SystemExit(f"The report has no such part as {picture}.")
    return f"{head}<body>{part[0]}</body></html>"


def take(picture: Picture, folder: Path, target: Path) -> None:
    """Save a picture of one of the runs in `folder`, trimmed and in few colours."""
    page, shot = folder / "excerpt.html", folder / "excerpt.png"
    report = (folder / picture.run / "report.html").read_text("utf-8")
    page.write_text(_excerpt(report, picture), "utf-8")
    size = f"--window-size={_WIDTH},{_MOST_HEIGHT}"
    chromium.open_page(page, folder, size, "--hide-scrollbars", f"--screenshot={shot}")
    whole = Image.open(shot).convert("RGB")
    trimmed = ImageOps.expand(whole.crop(ImageOps.invert(whole).getbbox()), _MARGIN, "white")
    target.parent.mkdir(exist_ok=True)
    trimmed.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


def main() -> None:
    """Run the tutorial and the demo in a folder that is then deleted, and take every picture."""
    stay_on_loopback()
    with tempfile.TemporaryDirectory(prefix="ubi-ray-pictures-") as name:
        folder = Path(name)
        if failed := run_docs.run_page(ROOT / "docs/tutorial.md", folder, ["sh"]).failed:
            raise SystemExit(f"These blocks failed: {', '.join(failed)}.")
        print(ubi_ray.demo(workers=0, out=folder / "demo-run"))
        for file, picture in PICTURES.items():
            take(picture, folder, ROOT / "docs" / file)


if __name__ == "__main__":
    main()
