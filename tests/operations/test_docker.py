"""What can be told from the files. test_on_servers.py runs their commands."""

import re

from conformal_monitor.settings.file import Config
from tests.operations.compose import DOCKER, DOCKERFILE, SERVICES
from tests.support import ROOT


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports
    assert all(port.startswith("127.0.0.1:") for port in ports)


def test_no_password_has_a_default():
    variables = [item for service in SERVICES.values() for item in service["environment"].items()]
    passwords = [value for name, value in variables if "PASSWORD" in name]
    assert len(passwords) == 3
    assert all(value.startswith("${POSTGRES_PASSWORD:?") for value in passwords)


def test_the_image_does_not_run_as_root():
    (user,) = re.findall(r"^USER (.*)$", DOCKERFILE, re.M)
    assert user not in ("0", "root")
    assert f"--uid {user} " in DOCKERFILE


def test_all_that_is_copied_or_mounted_exists():
    copied = [
        source
        for line in re.findall(r"^COPY (?!--)(.*)$", DOCKERFILE, re.M)
        for source in line.split()[:-1]
    ]
    let_in = re.findall(r"^!(.*)$", (DOCKER / "Dockerfile.dockerignore").read_text(), re.M)
    assert sorted(copied) == sorted(let_in)
    volumes = [volume for service in SERVICES.values() for volume in service.get("volumes", [])]
    mounted = [DOCKER / volume.split(":")[0] for volume in volumes if volume.startswith("./")]
    assert all(path.exists() for path in [*mounted, *(ROOT / source for source in copied)])


def test_the_work_pool_sample_is_a_valid_config():
    config = Config.load(ROOT / "flows" / "monitor.toml")
    assert [config.settings(name).promotion for name in config.models] == ["automatic", "manual"]
