import os

import pytest
from hypothesis import settings

from tests.offline import go_offline

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    config.add_cleanup(go_offline().cleanup)
    # Ray gives its workers a low priority, at which they would wait for the tests beside them.
    os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    from bfray.engines.warm import warm_up

    warm_up()


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process; returns its exit status and all that it printed."""
    from bfray.cli.commands import exit_status

    def call(*arguments):
        status = exit_status([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return call


@pytest.fixture
def page():
    """A Chromium page that notes its errors and requests."""
    from playwright.sync_api import sync_playwright

    from tests.servers import program

    chromium = program("chromium", "chromium-browser")
    flags = ["background-networking", "component-update", "sync", "quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--no-first-run", *(f"--disable-{f}" for f in flags)]
        )
        opened = browser.new_page(viewport={"width": 1400, "height": 1000})
        opened.set_default_timeout(60_000)
        opened.errors, opened.requests_made = [], []
        opened.on("pageerror", lambda error: opened.errors.append(str(error)))
        opened.on(
            "console",
            lambda m: m.type == "error" and opened.errors.append(f"{m.text} {m.location}"),
        )
        opened.on("request", lambda request: opened.requests_made.append(request.url))
        yield opened
        browser.close()
