import os
import shutil

import pytest
from helpers import cli, needs


@pytest.fixture
def browser():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--autoplay-policy=no-user-gesture-required"]
    for flag in flags + ["--window-size=500,700"] + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@needs("chromium", "chromedriver")
def test_the_page_plays_seeks_and_keeps_names_as_text(song, tmp_path, browser):
    from selenium.webdriver.support.wait import WebDriverWait

    song = song.rename(tmp_path / "<img src=x onerror=alert(1)> $key & Björk.wav")
    assert cli("predict", song, "--format", "html", "--out", tmp_path) == 0
    song.unlink()
    browser.get(song.with_suffix(".html").as_uri())

    def until(condition):
        WebDriverWait(browser, 30).until(lambda _: browser.execute_script(f"return {condition}"))

    until("Math.abs(audio.duration - 8) < 0.2")
    assert browser.find_element("tag name", "h1").text == song.name and not browser.find_elements("tag name", "img")
    browser.find_elements("tag name", "button")[2].click()
    until("audio.currentTime > 4 && audio.currentTime < 6")
    assert (
        browser.find_element("id", "chord").text == "F" and "% confident" in browser.find_element("id", "detail").text
    )
    browser.execute_script("audio.play()")
    until("byId('chord').textContent === 'G' && byId('window').scrollLeft > 0")
