import socket
import tomllib
from pathlib import Path

import pytest
import ray
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config

TOP = Path(__file__).parents[2]


@pytest.fixture
def config(monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("reached for the network"))
    return prepare_config(yaml.safe_load((TOP / "cluster.yaml").read_text()))


def test_valid_by_rays_own_schema(config):
    validate_config(config)
    with pytest.raises(Exception, match="max_wrokers"):
        validate_config(config | {"max_wrokers": 1})


def test_none_of_the_launchers_unsafe_defaults_remain(config):
    commands = str([value for name, value in config.items() if name.endswith("_commands")])
    assert "--dashboard-host=127.0.0.1" in commands
    assert "0.0.0.0" not in commands
    assert "ray-wheels" not in commands  # nightly Ray
    assert "--env RAY_AUTH_MODE=token" in config["docker"]["run_options"]
    for name, kind in config["available_node_types"].items():
        assert {"SecurityGroupIds", "IamInstanceProfile"} <= kind["node_config"].keys()
        assert ("InstanceMarketOptions" in kind["node_config"]) == (
            name != config["head_node_type"]
        )


def test_every_node_names_its_machine_image_and_gets_docker(config):
    for kind in config["available_node_types"].values():
        assert kind["node_config"].get("ImageId", "").startswith("ami-")
    assert "docker.io" in " ".join(config["initialization_commands"])


def test_the_image_runs_the_locked_ray(config):
    assert f":{ray.__version__}-" in config["docker"]["image"]
    assert f"ray=={ray.__version__}" in (TOP / "requirements.lock").read_text().split()
    readme = tomllib.loads((TOP / "pyproject.toml").read_text())["project"]["readme"]
    assert readme in config["file_mounts"].values()  # or pip could not build the package there
