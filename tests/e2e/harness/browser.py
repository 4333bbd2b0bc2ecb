"""Headless Chromium on a cluster's console, or on one of its websites.

CONSOLE_SETUP may hold `https`, to go by HTTPS to all the gateways in turn, and `phone`."""

import contextlib
import os
import shutil
import urllib.parse

from selenium import webdriver
from selenium.common.exceptions import (ElementNotInteractableException,
                                        StaleElementReferenceException)
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.action_chains import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from .balancer import Balancer
from .support import wait_until

SETUP = os.environ.get("CONSOLE_SETUP", "").split()
PHONE, DESKTOP = (390, 844), (1360, 900)

# Not localhost, so the page is no secure context, as on a gateway that serves plain HTTP.
HOST = "console.test"
FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--no-proxy-server",
    "--disable-dev-shm-usage", "--window-size=1360,900",
]


@contextlib.contextmanager
def open_browser(scratch, host=HOST):
    """`host` is 127.0.0.1, and no other name resolves."""
    rules = f"--host-resolver-rules=MAP {host} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.ignore_local_proxy_environment_variables()
    options.accept_insecure_certs = True  # each cluster has a CA of its own
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    for flag in [*FLAGS, rules, f"--user-data-dir={scratch}/profile"]:
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    driver = webdriver.Chrome(service=Service(shutil.which("chromedriver")), options=options)
    try:
        yield driver
    finally:
        driver.quit()


@contextlib.contextmanager
def open_console(driver, endpoints, scratch):
    """In a new tab, with several endpoints behind one address. No script may fail meanwhile."""
    home = driver.current_window_handle
    with contextlib.ExitStack() as stack:
        url = stack.enter_context(Balancer(endpoints)).url if endpoints[1:] else endpoints[0]
        driver.switch_to.new_window("tab")
        try:
            console = Console(driver, url.replace("127.0.0.1", HOST), scratch / "downloads")
            console.errors()
            yield console
            assert console.errors() == []
        finally:
            driver.close()
            driver.switch_to.window(home)


def endpoints_of(cluster):
    if "https" in SETUP:
        return cluster.env["STRIPESTORE_HTTPS_ENDPOINTS"].split(",")
    return [cluster.endpoint()]


class Console:
    """Finds things as a user does, by what they say. Every method waits for its target."""

    def __init__(self, driver, origin, downloads):
        self.driver = driver
        self.origin = origin
        self.downloads = downloads
        driver.execute_cdp_cmd("Browser.setDownloadBehavior",
                               {"behavior": "allow", "downloadPath": str(downloads)})
        self.resize(*(PHONE if "phone" in SETUP else DESKTOP))

    def resize(self, width, height):
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", {
            "width": width, "height": height, "deviceScaleFactor": 1, "mobile": False})

    def load(self, rest=""):
        self.driver.get(f"{self.origin}/_console/{rest}")

    def reload(self):
        self.driver.refresh()
        self.settle()

    def back(self):
        self.leave()
        self.driver.back()
        self.settle()

    def leave(self):
        self.script("document.querySelector('.page')?.classList.add('left')")

    def settle(self):
        self.find(".page[aria-busy=false]:not(.left)")

    def script(self, source, *arguments):
        return self.driver.execute_script(source, *arguments)

    def text(self, selector="body"):
        return self.script("return document.querySelector(arguments[0])?.innerText ?? ''", selector)

    def wait(self, condition, what, timeout=30):
        return wait_until(condition, lambda: f"{what}, on a page that says:\n{self.text()}",
                          timeout)

    def wait_text(self, text, selector="body", timeout=30):
        self.wait(lambda: text in self.text(selector), f"'{text}' in {selector}", timeout)

    def wait_gone(self, text, selector="main"):
        self.wait(lambda: text not in self.text(selector), f"'{text}' to leave {selector}")

    def texts(self, selector):
        return self.script("return [...document.querySelectorAll(arguments[0])]"
                           ".map((each) => each.textContent)", selector)

    def find(self, selector):
        return self.wait(lambda: self.driver.find_elements(By.CSS_SELECTOR, selector), selector)[0]

    def control(self, name):
        """A button, link or checkbox, in the open dialog if there is one; or None."""
        return self.script("""
            const scope = document.querySelector("dialog[open]") ?? document;
            return [...scope.querySelectorAll("button:enabled, a, [type=checkbox]")].find((each) =>
                (each.ariaLabel ?? (each.labels?.[0] ?? each).textContent) === arguments[0]);""",
                           name)

    def controls(self):
        """The names of the page's buttons."""
        return self.script("return [...document.querySelectorAll('main button')]"
                           ".map((each) => each.ariaLabel ?? each.textContent)")

    def press(self, name):
        """With the keyboard."""
        def pressed():
            with contextlib.suppress(StaleElementReferenceException,
                                     ElementNotInteractableException):
                control = self.control(name)
                key = control and (Keys.SPACE if control.tag_name == "input" else Keys.ENTER)
                return control and not control.send_keys(key)

        self.wait(pressed, f"the control '{name}'")

    def follow(self, name):
        """Presses a link, and waits for its page."""
        self.wait(lambda: self.control(name), f"the link '{name}'")
        self.leave()
        self.press(name)
        self.settle()

    def type(self, *keys):
        """Into whatever has the focus. Returns the name of what has it afterwards."""
        ActionChains(self.driver).send_keys(*keys).perform()
        return self.focused()

    def focused(self):
        return self.script("const { activeElement: focused } = document;"
                           "return focused.ariaLabel ?? focused.textContent")

    def fill(self, **values):
        """A list's choice is named by its value."""
        for name, value in values.items():
            field = self.find(f"form [name={name.replace('_', '-')}]")
            if field.tag_name in ("select", "textarea"):
                self.script("arguments[0].value = arguments[1]", field, value)
                assert field.get_property("value") == value
            else:
                field.clear()
                field.send_keys(value)

    def refused(self, verb, reason, **values):
        """Fills in the dialog, which must stay open and give the reason."""
        self.find("dialog[open]")
        self.fill(**values)
        self.press(verb)
        self.wait_text(reason, "dialog[open] form[aria-busy=false]")

    def confirm(self, verb, **values):
        """Fills in the dialog, and waits until it has done its work."""
        dialog = self.find("dialog[open]")
        self.script("arguments[0].classList.add('answered')", dialog)
        self.fill(**values)
        self.press(verb)
        self.wait(lambda: not self.text("dialog.answered"), "the dialog to close")

    def sign_in(self, key):
        self.fill(access_key=key.access_key, session_token=getattr(key, "session_token", ""),
                  secret_key=key.secret_key + Keys.ENTER)

    def enter(self, key):
        """Signs in, and out first if need be."""
        self.load()
        self.find(".sign-in, .page")
        if self.control("Sign out"):
            self.press("Sign out")
        self.sign_in(key)
        self.settle()

    def visit(self, page, **query):
        self.leave()
        self.script("history.pushState(null, '', arguments[0]);"
                    "dispatchEvent(new HashChangeEvent('hashchange'))",
                    f"#/{page}?{urllib.parse.urlencode(query)}")
        self.settle()

    def drop(self, *paths):
        """Drops files or folders on the page."""
        data = {"items": [], "files": [str(path) for path in paths], "dragOperationsMask": 1}
        for step in ("dragEnter", "dragOver", "drop"):
            self.driver.execute_cdp_cmd("Input.dispatchDragEvent",
                                        {"type": step, "x": 300, "y": 300, "data": data})

    def downloaded(self, name):
        self.wait((self.downloads / name).exists, f"the download of {name}")
        return (self.downloads / name).read_bytes()

    def errors(self):
        """What scripts threw or the page's policy refused, since the last call."""
        return [entry["message"] for entry in self.driver.get_log("browser")
                if entry["source"] in ("javascript", "security", "console-api")]
