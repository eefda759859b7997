"""Posting a proposal as a Standard Webhook."""

from datetime import UTC, datetime

import aiohttp
from pydantic import SecretStr
from standardwebhooks import Webhook

from tailwatch.encoding import encode
from tailwatch.posting import post_json
from tailwatch.publish.proposals import Proposal

TIMEOUT = 3.0  # short enough that the first retry comes within five seconds


async def post(
    session: aiohttp.ClientSession, url: str, secret: SecretStr, proposal: Proposal
) -> str:
    """Why it failed, if it did. Each try has the proposal's id and body, and is signed afresh."""
    body = encode(
        {"type": "hedge.proposed", "timestamp": proposal.timestamp, "data": proposal.data}
    )
    now = datetime.now(UTC)
    headers = {
        "webhook-id": proposal.id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": Webhook(secret.get_secret_value()).sign(
            proposal.id, now, body.decode()
        ),
    }
    return (await post_json(session, url, body, TIMEOUT, headers)).failure
