"""What to do once `init` has written the settings."""

import shlex
from pathlib import Path

from tailwatch.cli.options import ACCOUNT, SIMULATOR_PORT, Network

_WHERE_KEYS_ARE_MADE = {
    Network.mainnet: "On Bybit's API page",
    Network.testnet: "On the API page of testnet.bybit.com",
    Network.demo: "At Bybit, switch to Demo Trading. On its API page",
}


def next_steps(config: Path, network: Network, secrets: Path | None, *, keys_kept: bool) -> str:
    """`secrets` is the file for the account's key, if one is followed."""
    named, steps = shlex.quote(str(config)), []
    if network == Network.simulator:
        steps.append(
            f"Start the simulator in another shell:\n  tailwatch simulate --port {SIMULATOR_PORT}"
        )
    if keys_kept:
        steps.append(
            f"{secrets} was there already, and is unchanged.\n"
            f"Check that it has this network's key under [accounts.{ACCOUNT}]."
        )
    elif secrets and network in _WHERE_KEYS_ARE_MADE:
        steps.append(
            f"{_WHERE_KEYS_ARE_MADE[network]}, make a read-only key.\n"
            f"Paste it and its secret into {secrets}."
        )
    steps += [
        f"Set your own {'limits' if secrets else 'positions and limits'} in {config}.",
        f"Try everything that it points at:\n  tailwatch doctor --config {named}",
        f"Start the daemon, and open http://127.0.0.1:9753/\n  tailwatch run --config {named}",
    ]
    written = f"{config} and {secrets}" if secrets and not keys_kept else config
    numbered = (f"{n}. " + step.replace("\n", "\n   ") for n, step in enumerate(steps, 1))
    return "\n".join([f"Wrote {written}. Next:", "", *numbered])
