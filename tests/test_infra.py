"""The files for deployment name the same versions as the package and its pins."""

import re
import subprocess

import pytest

import bfray
from tests.helpers import CHECKOUT


@pytest.mark.parametrize("name", ["Dockerfile", "rayjob.yaml"])
def test_the_image_is_named_by_this_version(name):
    tags = re.findall(r"\bbfray:(\S+)", (CHECKOUT / "infra" / name).read_text())
    assert set(tags) == {bfray.__version__}


def test_the_cluster_names_the_pinned_ray():
    (version,) = re.findall(r'rayVersion: "(.+)"', (CHECKOUT / "infra/rayjob.yaml").read_text())
    assert f"ray=={version}" in (CHECKOUT / "constraints.txt").read_text().splitlines()


@pytest.mark.parametrize(
    ("machine", "is_pinned"), [("Darwin x86_64", False), ("Darwin arm64", True)]
)
def test_only_an_intel_mac_is_installed_without_the_pins(machine, is_pinned):
    command = ["make", "--dry-run", "--always-make", "install", f"MACHINE={machine}"]
    steps = subprocess.check_output(command, cwd=CHECKOUT, text=True)
    assert ("--constraint constraints.txt" in steps) == is_pinned
    assert ("Intel Macs" in steps) != is_pinned
