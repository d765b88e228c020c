"""Drive a page in Chromium, as a person would. It needs the programs chromium and chromedriver."""

import json
import shutil
from pathlib import Path
from typing import Any

from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

_FIND = """
const model = Bokeh.documents[0].get_model_by_name(arguments[0]);
const view = Bokeh.index.find_one(model);
"""
_TWO_FRAMES = "requestAnimationFrame(() => requestAnimationFrame(arguments[0]))"
_PATIENCE = 60  # seconds


def has_browser() -> bool:
    return bool(shutil.which("chromium") and shutil.which("chromedriver"))


class Browser:
    """Its window is a laptop's. A part of the page is called by the name of its model."""

    def __init__(self) -> None:
        options = webdriver.ChromeOptions()
        options.binary_location = str(shutil.which("chromium"))
        for flag in (
            "headless",
            "no-sandbox",
            "disable-dev-shm-usage",
            "disable-background-networking",
        ):
            options.add_argument(f"--{flag}")
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        self.driver = webdriver.Chrome(
            options, webdriver.ChromeService(shutil.which("chromedriver"))
        )
        size = {"width": 1366, "height": 700, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    def open(self, path: Path) -> None:
        self.driver.get(path.resolve().as_uri())
        self.wait_for_page()

    def wait_for_page(self) -> None:
        is_ready = "return window.Bokeh?.documents[0]?.get_model_by_name('count').text"
        WebDriverWait(self.driver, _PATIENCE, 0.05).until(
            lambda driver: driver.execute_script(is_ready)
        )
        self.settle()

    def settle(self) -> None:
        """Wait until what has changed is painted."""
        self.driver.execute_async_script(_TWO_FRAMES)

    def ask(self, name: str, expression: str) -> Any:
        """The value of a JavaScript expression in the part's `model` and `view`."""
        return self.driver.execute_script(f"{_FIND} return {expression}", name)

    def text(self, name: str) -> str:
        """What the part shows."""
        return self.ask(name, "view.markup_el.innerText")

    def column(self, source: str, name: str) -> list[Any]:
        return self.ask(source, f"[...model.data[{name!r}]]")

    def element(self, name: str, selector: str) -> Any:
        return self.ask(name, f"view.shadow_el.querySelector({selector!r})")

    def search(self, text: str) -> None:
        select_all = Keys.CONTROL + "a" + Keys.NULL
        self.element("search", "input").send_keys(select_all, text or Keys.BACKSPACE, Keys.ENTER)
        self.settle()

    def choose(self, name: str, option: str) -> None:
        self.element(name, "select").send_keys(option)
        self.settle()

    def drag(self, slider: str, share: float) -> None:
        """Drag its handle by that share of its length."""
        distance = round(share * self.element(slider, ".noUi-base").size["width"])
        handle = self.element(slider, ".noUi-handle")
        ActionChains(self.driver, duration=0).click_and_hold(handle).move_by_offset(
            distance, 0
        ).release().perform()
        self.settle()

    def pixel_of(self, node: str) -> tuple[int, int]:
        """Where that node is in the window."""
        place = self.column("nodes", "name").index(node)
        x, y = (self.column("nodes", axis)[place] for axis in "xy")
        across, down = self.ask(
            "plot", f"[view.frame.x_scale.compute({x}), view.frame.y_scale.compute({y})]"
        )
        corner = self.ask("plot", "view.el.getBoundingClientRect().toJSON()")
        return round(corner["x"] + across), round(corner["y"] + down)

    def point_at(self, node: str) -> ActionChains:
        """The start of an action, with the mouse over that node."""
        actions = ActionChains(self.driver, duration=0)
        actions.w3c_actions.pointer_action.move_to_location(*self.pixel_of(node))
        return actions

    def click(self, node: str) -> None:
        self.point_at(node).click().pause(0.6).perform()  # Bokeh waits for a second click
        self.settle()

    def faults(self) -> list[str]:
        """The errors in the console, and the requests to a network, since the last call."""
        found = [
            entry["message"]
            for entry in self.driver.get_log("browser")
            if entry["level"] == "SEVERE"
        ]
        for entry in self.driver.get_log("performance"):
            event = json.loads(entry["message"])["message"]
            if event["method"] == "Network.requestWillBeSent":
                address = event["params"]["request"]["url"]
                if not address.startswith(("file:", "data:", "blob:")):
                    found.append(address)
        return found
