"""Headless Chromium on a cluster's console, or on one of its websites."""

import contextlib
import os
import shutil
import urllib.parse

from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from .support import wait_until

# Not localhost, so the page is no secure context, as on a gateway that serves plain HTTP.
HOST = "console.test"
FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--no-proxy-server",
    "--disable-dev-shm-usage", "--window-size=1360,900",
]


def open_console(cluster, scratch):
    return open_browser(scratch, cluster.endpoint().replace("127.0.0.1", HOST))


@contextlib.contextmanager
def open_browser(scratch, origin):
    """The origin's host is 127.0.0.1, and no other name resolves."""
    host = urllib.parse.urlsplit(origin).hostname
    rules = f"--host-resolver-rules=MAP {host} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.ignore_local_proxy_environment_variables()
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    for flag in [*FLAGS, rules, f"--user-data-dir={scratch}/profile"]:
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    driver = webdriver.Chrome(service=Service(shutil.which("chromedriver")), options=options)
    try:
        yield Console(driver, origin, scratch / "downloads")
    finally:
        driver.quit()


class Console:
    """Finds things as a user does, by what they say. Every method waits for its target."""

    def __init__(self, driver, origin, downloads):
        self.driver = driver
        self.origin = origin
        self.downloads = downloads
        driver.execute_cdp_cmd("Browser.setDownloadBehavior",
                               {"behavior": "allow", "downloadPath": str(downloads)})

    def script(self, source, *arguments):
        return self.driver.execute_script(source, *arguments)

    def text(self, selector="body"):
        return self.script("return document.querySelector(arguments[0])?.innerText ?? ''", selector)

    def wait(self, condition, what, timeout=30):
        return wait_until(condition, lambda: f"{what}, on a page that says:\n{self.text()}",
                          timeout)

    def wait_text(self, text, selector="body", timeout=30):
        self.wait(lambda: text in self.text(selector), f"'{text}' in {selector}", timeout)

    def find(self, selector):
        return self.wait(lambda: self.driver.find_elements(By.CSS_SELECTOR, selector), selector)[0]

    def control(self, name):
        """A button or link, in the open dialog if there is one; or None."""
        return self.script("""
            const scope = document.querySelector("dialog[open]") ?? document;
            return [...scope.querySelectorAll("button:enabled, a")].find(
                (each) => (each.ariaLabel ?? each.textContent) === arguments[0]);""", name)

    def press(self, name):
        """With the keyboard."""
        def pressed():
            with contextlib.suppress(StaleElementReferenceException):
                control = self.control(name)
                return control and not control.send_keys(Keys.ENTER)

        self.wait(pressed, f"the control '{name}'")

    def fill(self, **values):
        for name, value in values.items():
            field = self.find(f"[name={name.replace('_', '-')}]")
            field.clear()
            field.send_keys(value)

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

    def visit(self, page, **query):
        self.script("document.querySelector('.page')?.classList.add('left');"
                    "history.pushState(null, '', arguments[0]);"
                    "dispatchEvent(new HashChangeEvent('hashchange'))",
                    f"#/{page}?{urllib.parse.urlencode(query)}")
        self.find(".page[aria-busy=false]:not(.left)")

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
