import os
import secrets
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from bfray.cache import cache_root

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Before Ray or MLflow is imported: no call to an outside host, and nothing in the user's home.
OFFLINE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "AWS_EC2_METADATA_DISABLED": "true",
}


def pytest_configure(config):
    home = Path(tempfile.mkdtemp(prefix="bfray-home-"))
    config.add_cleanup(lambda: shutil.rmtree(home, ignore_errors=True))
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    os.environ.update(OFFLINE, BFRAY_CACHE_DIR=str(cache_root()), HOME=str(home))
    os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "RAY_JOB_CONFIG_JSON_ENV_VAR"):
        os.environ.pop(name, None)


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    from bfray.bandit.warm import warm_up

    warm_up()


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process; returns its exit status and all that it printed."""
    from bfray.cli import exit_status

    def call(*arguments):
        status = exit_status([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return call


@pytest.fixture
def page():
    """A Chromium page that notes its errors and requests."""
    from playwright.sync_api import sync_playwright

    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if not chromium:
        give_up = pytest.fail if os.environ.get("BFRAY_REQUIRE_BROWSER") else pytest.skip
        give_up("the browser tests need `chromium` on PATH")
    flags = ["background-networking", "component-update", "sync", "quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--no-first-run", *(f"--disable-{f}" for f in flags)]
        )
        opened = browser.new_page(viewport={"width": 1400, "height": 1000})
        opened.set_default_timeout(90_000)
        opened.errors, opened.requests_made = [], []
        opened.on("pageerror", lambda error: opened.errors.append(str(error)))
        opened.on("console", lambda m: m.type == "error" and opened.errors.append(m.text))
        opened.on("request", lambda request: opened.requests_made.append(request.url))
        yield opened
        browser.close()
