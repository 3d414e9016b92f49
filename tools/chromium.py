"""A headless Chromium that opens local pages, and reaches no network."""

import os
import shutil
import subprocess
from pathlib import Path

PROGRAM = shutil.which("chromium") or shutil.which("google-chrome")


def open_page(page: Path, scratch: Path, *flags: str) -> subprocess.CompletedProcess[str]:
    """Open a file with some more flags, and return what Chromium printed."""
    if not PROGRAM:
        raise RuntimeError("Chromium is not on the PATH.")
    always = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={scratch / 'profile'}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    shown = subprocess.run(
        [PROGRAM, *always, *flags, page.as_uri()], capture_output=True, text=True, timeout=120
    )
    if shown.returncode:
        raise RuntimeError(f"Chromium failed: {shown.stderr}")
    return shown
