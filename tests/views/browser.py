"""Headless Chromium, for the report's tests and for its picture.

python -m tests.views.browser report.html report.png [--width 1000] [--height 900]
"""

import argparse
import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import unquote

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--hide-scrollbars"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
)


def _frame(page, width, height):
    """A frame can be as narrow as a phone, which Chromium's window cannot."""
    size = f"width:{width}px;height:{height}px;border:0;display:block"
    return f'<iframe style="{size}" srcdoc="{html.escape(page)}"></iframe>'


def _open(body, *flags):
    if not CHROMIUM:
        raise RuntimeError("chromium is not on PATH")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        page = Path(folder, "page.html")
        page.write_text(
            f'<!DOCTYPE html><meta charset="utf-8"><body style="margin:0">{body}', "utf-8"
        )
        command = [CHROMIUM, *_FLAGS, f"--user-data-dir={folder}/profile", *flags, page.as_uri()]
        return subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()


def evaluate(pages, function):
    """What a JavaScript function of the window returns for each (page, width)."""
    frames = "".join(_frame(page, width, 800) for page, width in pages)
    script = f"""onload = () => {{
        const answers = Array.from(frames).map({function});
        document.body.textContent = "=" + encodeURIComponent(JSON.stringify(answers));
    }}"""
    dom = _open(f"{frames}<script>{script}</script>", "--dump-dom")
    return json.loads(unquote(re.search(r"<body[^>]*>=([^<]*)", dom)[1]))


def screenshot(report, picture, width=1000, height=None, scale=1):
    """Saves the top of a report as a PNG; with no height, all of it."""
    from PIL import Image

    page = Path(report).read_text("utf-8")
    height = height or evaluate([(page, width)], "w => w.document.documentElement.scrollHeight")[0]
    _open(
        _frame(page, width, height),
        f"--screenshot={Path(picture).resolve()}",
        f"--window-size={max(width, 500)},{height + 200}",
        f"--force-device-scale-factor={scale}",
    )
    with Image.open(picture) as image:
        cropped = image.crop((0, 0, width * scale, height * scale))
    cropped.save(picture, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=screenshot.__doc__)
    parser.add_argument("report")
    parser.add_argument("picture")
    parser.add_argument("--width", type=int, default=1000)
    parser.add_argument("--height", type=int)
    parser.add_argument("--scale", type=int, default=1)
    screenshot(**vars(parser.parse_args()))
