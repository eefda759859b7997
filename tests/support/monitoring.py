"""Real Prometheus and Alertmanager on loopback, with the shipped rules and routes.

Their waits are shortened, unless `defaults` asks for the programs' own.
"""

import contextlib
import json
import subprocess
from pathlib import Path

import aiohttp
import yaml

from tests.support.live import Client, free_port, process, until

DEPLOY = Path(__file__).parents[2] / "deploy"
FOLDER = DEPLOY / "grafana" / "dashboards"
BOARDS = [json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))]
PANELS = [panel for board in BOARDS for panel in board["panels"]]


def load(path):
    return yaml.safe_load((DEPLOY / path).read_text())


@contextlib.asynccontextmanager
async def _server(folder, program, settings, *flags):
    client, name = Client(f"127.0.0.1:{free_port()}"), Path(program).name
    (folder / f"{name}.yml").write_text(yaml.safe_dump(settings))
    flags += (f"--config.file={folder / name}.yml", f"--web.listen-address={client.address}")
    with (
        (folder / f"{name}.log").open("w") as log,
        process(program, *flags, stderr=log, stdout=subprocess.DEVNULL),
    ):

        async def ready():
            return (await client.get("/-/ready"))[0] == 200

        await until(ready)
        yield client


def prometheus(folder, program, daemons, alertmanager=None, scrape="1s", *, defaults=False):
    settings, flags = load("prometheus/prometheus.yml"), []
    settings["global"] = {"external_labels": {"simulated": "true"}}  # as the daemons label theirs
    (job,) = settings["scrape_configs"]
    job["static_configs"] = [{"targets": daemons}]
    for name in settings["rule_files"]:
        rules = (DEPLOY / "prometheus" / name).read_text()
        (folder / name).write_text(
            rules if defaults else rules.replace("interval: 5s", "interval: 1s")
        )
    if defaults:
        job.pop("scrape_interval", None)
    else:
        job["scrape_interval"], flags = scrape, ["--rules.alert.resend-delay=500ms"]
    settings["alerting"] = {
        "alertmanagers": [{"static_configs": [{"targets": [alertmanager] * bool(alertmanager)}]}]
    }
    return _server(
        folder,
        program("prometheus"),
        settings,
        f"--storage.tsdb.path={folder / 'series'}",
        *flags,
    )


def alertmanager(folder, program, webhook, *, defaults=False):
    settings = load("alertmanager/alertmanager.yml")
    for route in (settings["route"], *settings["route"]["routes"]):
        route |= {"group_wait": "1s", "group_interval": "2s"}
        for wait in ("group_wait", "group_interval", "repeat_interval") if defaults else ():
            del route[wait]
    names = [receiver["name"] for receiver in settings["receivers"]]
    hooks = {"webhook_configs": [{"url": webhook}]}
    settings["receivers"] = [{"name": name} | hooks for name in names]
    flags = ("--cluster.listen-address=", f"--storage.path={folder / 'alerts'}")
    return _server(folder, program("prometheus-alertmanager"), settings, *flags)


async def query(server, expression):
    async with aiohttp.request(
        "POST", f"http://{server.address}/api/v1/query", data={"query": expression}
    ) as response:
        answer = await response.json()
    assert answer["status"] == "success", (expression, answer)
    return answer["data"]["result"]
