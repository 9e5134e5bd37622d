"""Headless Chromium, the one on PATH, through Playwright."""

import contextlib
import shutil

import pytest
from playwright.async_api import async_playwright

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
DESKTOP = {"width": 1280, "height": 900}
PHONE = {"width": 360, "height": 780}
# Each new window would load the address bar's two pop-ups, which cost more than the page under test.
POP_UPS = ("WebUIOmniboxPopup", "WebUIOmniboxAimPopup")
# Our list replaces Playwright's. Of that, these keep Chromium off the network and its pages predictable.
AS_IN_PLAYWRIGHT = (
    "AimEnabled",
    "AvoidCorsURLLoaderRestartOnRedirect",
    "AvoidUnnecessaryBeforeUnloadCheckSync",
    "DestroyProfileOnBrowserClose",
    "HttpsFirstBalancedModeAutoEnable",
    "HttpsUpgrades",
    "LensOverlay",
    "MediaRouter",
    "NetworkTimeServiceQuerying",
    "OptimizationHints",
    "PaintHolding",
    "PreconnectToSearch",
    "SuppressFullscreenFromUnfocusedView",
    "ThirdPartyStoragePartitioning",
)
FLAGS = ["--disable-gpu", "--disable-quic", f"--disable-features={','.join(POP_UPS + AS_IN_PLAYWRIGHT)}"]

needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")


@contextlib.asynccontextmanager
async def open_browser():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        try:
            yield browser
        finally:
            await browser.close()


@contextlib.asynccontextmanager
async def open_page(browser, url, viewport=DESKTOP, **options):
    """Fails on a script error, a breach of the content policy, or a request to another address."""
    faults = []
    async with await browser.new_context(viewport=viewport, locale="en-GB", **options) as context:
        page = await context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda line: is_fault(line) and faults.append(line.text))
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        await page.goto(url)
        yield page
    assert faults == []


def is_fault(line):
    """Refused and broken requests are what some tests are about."""
    return line.type == "error" and not line.text.startswith("Failed to load resource")
