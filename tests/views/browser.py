"""Headless Chromium, for the tests of pages and for their pictures.

python -m tests.views.browser report.html report.png [--width 1000] [--height 900] [--dark]
"""

import argparse
import asyncio
import os
import shutil
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from playwright.async_api import async_playwright

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
PATIENCE = 60  # seconds for a step that takes a moment, unless the machine is loaded
_FLAGS = ("--disable-gpu", "--disable-quic", "--disable-background-networking")

# What makes a page unfit for its width, as a JavaScript function of no arguments.
MISFITS = """() => {
    const box = node => node.getBoundingClientRect();
    const collide = (a, b) => a.right > b.left + 1 && b.right > a.left + 1
        && a.bottom > b.top + 3 && b.bottom > a.top + 3;
    const labels = [...document.querySelectorAll(".n, svg text")];
    // What is scrolled out of a list has a place below the list, but is not drawn there.
    const scroller = node => !node || node.scrollHeight > node.clientHeight
        && getComputedStyle(node).overflowY === "auto" ? node : scroller(node.parentElement);
    const boxes = labels.map(box), scrollers = labels.map(scroller);
    const found = labels.filter((_, i) =>
        boxes.slice(0, i).some((b, j) => scrollers[i] === scrollers[j] && collide(boxes[i], b)));
    const wide = document.documentElement.scrollWidth > innerWidth;
    return [...found.map(node => node.textContent), ...(wide ? ["the page scrolls sideways"] : [])];
}"""


@asynccontextmanager
async def chromium():
    if not CHROMIUM and not os.environ.get("CI"):
        pytest.skip("chromium is not on PATH")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=_FLAGS)
        try:
            yield browser
        finally:
            await browser.close()


async def screenshot(page, picture, width=1000, height=None, dark=False):
    """Saves the top of a file or an address as a PNG; with no height, all of it."""
    async with chromium() as browser:
        tab = await browser.new_page(
            viewport={"width": width, "height": height or 100},
            color_scheme="dark" if dark else "light",
        )
        await tab.goto(page if "://" in page else Path(page).resolve().as_uri())
        await tab.screenshot(path=picture, full_page=not height)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=screenshot.__doc__)
    parser.add_argument("page")
    parser.add_argument("picture")
    parser.add_argument("--width", type=int, default=1000)
    parser.add_argument("--height", type=int)
    parser.add_argument("--dark", action="store_true")
    asyncio.run(screenshot(**vars(parser.parse_args())))
