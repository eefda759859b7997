import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tailwatch.files.settings import load_settings
from tests.support.monitoring import DEPLOY, load


def test_systemd_accepts_the_unit(tmp_path, program):
    unit = (DEPLOY / "systemd" / "tailwatch.service").read_text()
    (path := tmp_path / "tailwatch.service").write_text(
        unit.replace("/opt/tailwatch/bin", str(Path(sys.executable).parent))
    )
    verified = subprocess.run(
        [program("systemd-analyze"), "verify", path], capture_output=True, text=True, check=True
    )
    assert "tailwatch" not in verified.stdout + verified.stderr
    subprocess.run(
        [program("systemd-analyze"), "security", "--offline=true", "--threshold=20", path],
        check=True,
    )


def test_the_unit_starts_only_the_one_process_whose_status_2_stops_restarts():
    unit = (DEPLOY / "systemd" / "tailwatch.service").read_text()
    assert re.findall(r"^Exec(?:Start|Condition)\w*", unit, re.MULTILINE) == ["ExecStart"]
    assert "RestartPreventExitStatus=2" in unit.splitlines()


def test_the_kubernetes_manifests_are_valid_and_agree(tmp_path):
    path = DEPLOY / "kubernetes" / "tailwatch.yaml"
    command = [Path(sys.executable).with_name("kubernetes-validate"), "--strict", path]
    assert (
        subprocess.run(command, capture_output=True, text=True, check=True).stdout.count(" passed ")
        == 3
    )
    settings, service, _ = yaml.safe_load_all(path.read_text())
    (tmp_path / "t.toml").write_text(settings["data"]["tailwatch.toml"])
    assert list(load_settings(tmp_path / "t.toml").portfolios) == ["main"]
    monitor = load("kubernetes/servicemonitor.yaml")["spec"]
    assert monitor["selector"]["matchLabels"] == service["metadata"]["labels"]
    assert monitor["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]


def test_a_pod_gets_its_keys_and_needs_the_token_that_prometheus_sends():
    *_, pods = yaml.safe_load_all((DEPLOY / "kubernetes" / "tailwatch.yaml").read_text())
    (container,) = pods["spec"]["template"]["spec"]["containers"]
    needed = {each["name"]: each["valueFrom"]["secretKeyRef"] for each in container["env"]}
    (endpoint,) = load("kubernetes/servicemonitor.yaml")["spec"]["endpoints"]
    assert (token := needed["TAILWATCH_API__TOKEN"]) == endpoint["authorization"]["credentials"]
    assert container["envFrom"] == [{"secretRef": {"name": token["name"]}}]


def test_the_operator_gets_the_very_rules_that_prometheus_does():
    files = load("prometheus/prometheus.yml")["rule_files"]
    groups = [group for name in files for group in load(f"prometheus/{name}")["groups"]]
    resource = load("kubernetes/prometheusrule.yaml")
    assert resource["kind"] == "PrometheusRule"
    assert resource["spec"] == {"groups": groups}, "run `make generate`"


def test_compose_passes_the_example_secrets_to_the_daemon(tmp_path, program, monkeypatch):
    example = (DEPLOY / "secrets.example.env").read_text()
    (secrets := tmp_path / "secrets.env").write_text(
        re.sub(r"^# (TAILWATCH_\w+=).*", r"\1c2VjcmV0", example, flags=re.MULTILINE)
    )
    resolved = subprocess.run(
        [program("docker-compose"), "-f", DEPLOY / "compose.yaml", "--profile", "live", "config"],
        env=os.environ | {"TAILWATCH_ENV_FILE": str(secrets)},
        capture_output=True,
        check=True,
    ).stdout
    for name, value in yaml.safe_load(resolved)["services"]["tailwatch"]["environment"].items():
        monkeypatch.setenv(name, value)
    (path := tmp_path / "t.toml").write_text(
        'hedging.instruments = ["BTCUSDT"]\nportfolios.live.account = "desk"'
    )
    settings = load_settings(path)
    account, api = settings.accounts["desk"], settings.api
    given = (
        account.api_key,
        account.api_secret,
        settings.hedging.webhook_secret,
        api.token,
        api.write_token,
    )
    assert {each.get_secret_value() for each in given} == {"c2VjcmV0"}


@pytest.mark.parametrize("profile", ["demo", "live"])
def test_compose_accepts_its_file_and_all_that_it_mounts_exists(program, profile):
    command = [
        program("docker-compose"),
        "-f",
        DEPLOY / "compose.yaml",
        "--profile",
        profile,
        "config",
    ]
    resolved = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    mounted = re.findall(rf"{re.escape(str(DEPLOY.parent))}[^:\s]*", resolved)
    assert len(mounted) >= 5
    assert all(Path(path).exists() for path in mounted)


def test_the_image_copies_what_exists_and_does_not_run_as_root():
    steps = [
        shlex.split(line)
        for line in (DEPLOY / "container" / "Dockerfile").read_text().splitlines()
        if line.startswith(("COPY", "USER"))
    ]
    copied = [
        name
        for step in steps
        if step[0] == "COPY" and not step[1].startswith("--")
        for name in step[1:-1]
    ]
    allowed = (DEPLOY.parent / ".dockerignore").read_text().split()
    assert all((DEPLOY.parent / name).exists() and f"!{name}" in allowed for name in copied)
    assert steps[-1] == ["USER", "10001:10001"]
