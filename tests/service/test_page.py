"""The web page in headless Chromium. Screenshots go to the folder that TILEDINTERP_SCREENSHOTS names."""

import os
import shutil
from pathlib import Path

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from service.serving import ENDLESS
from support import needs, wait_until

pytestmark = [pytest.mark.slow, needs("chromedriver")]
FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    for flag in [*FLAGS.split(), "disable-sync", "window-size=1400,950", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    options.add_experimental_option("prefs", {"download.default_directory": str(tmp_path)})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        driver.implicitly_wait(60)
        yield driver


def test_the_page_lists_shows_downloads_and_cancels(service, ada, ben, browser, tmp_path):
    def find(selector):
        return browser.find_element(By.CSS_SELECTOR, selector)

    def sign_in(token):
        wait_until(find("#token").is_displayed)
        find("#token").send_keys(token + "\n")

    def photograph(name):
        browser.save_screenshot(Path(os.environ.get("TILEDINTERP_SCREENSHOTS", tmp_path), f"{name}.png"))

    markup = "<img src=x onerror=alert(1)>.tif"
    done, marked = ada.made("hills.tif", spacing=0.5), ada.made(markup)
    others, running = ben.made("ben.tif"), ada.submit("fine.zarr", ENDLESS)

    browser.get(service.url)
    sign_in("wrong")
    wait_until(lambda: "not valid" in find("#problem").text)
    photograph("sign-in")
    sign_in(ada.token)
    assert find(f"[data-job='{marked}'] .output").text == markup
    assert others not in browser.page_source
    wait_until(lambda: find(f"[data-job='{running}'] progress").get_property("value") > 5)

    find(f"[data-job='{done}'] .output").click()
    wait_until(lambda: find("#map").get_property("naturalWidth") > 300)
    assert "shepard" in find("#summary").text
    photograph("jobs")
    find("#download").click()
    wait_until((tmp_path / "hills.tif").exists)
    assert (tmp_path / "hills.tif").read_bytes() == (service.root / "hills.tif").read_bytes()

    find(f"[data-job='{running}'] .cancel").click()
    wait_until(lambda: find(f"[data-job='{running}'] .status").text == "dismissed")
    assert ada.status(running)["status"] == "dismissed"
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map((entry) => entry.name)")
    assert loaded and all(name.startswith(f"{service.url}/") for name in loaded)
    assert [entry for entry in browser.get_log("browser") if "401" not in entry["message"]] == []
    find("#sign-out").click()
    assert "hills.tif" not in find("body").text
