"""Chromium, driven by Selenium."""

import os
import shutil

from helpers import needs

needs_chromium = needs("chromium", "chromedriver")


def chromium(*more_flags, downloads=None):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--autoplay-policy=no-user-gesture-required"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    for flag in (*flags, *more_flags):
        options.add_argument(flag)
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads or "")})
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def until(browser, condition, seconds=60):
    from selenium.webdriver.support.wait import WebDriverWait

    WebDriverWait(browser, seconds, 0.05).until(lambda _: browser.execute_script(f"return {condition}"))
