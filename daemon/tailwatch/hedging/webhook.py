"""Posting a proposal as a Standard Webhook."""

import asyncio
from datetime import UTC, datetime

import aiohttp
import msgspec
from pydantic import SecretStr
from standardwebhooks import Webhook

from tailwatch.publish.proposals import Proposal

TIMEOUT = 3.0  # short enough that the first retry comes within five seconds


async def post(
    session: aiohttp.ClientSession, url: str, secret: SecretStr, proposal: Proposal
) -> str:
    """Why it failed, if it did. Each try has the proposal's id and body, and is signed afresh."""
    body = msgspec.json.encode(
        {"type": "hedge.proposed", "timestamp": proposal.timestamp, "data": proposal.data}
    )
    now = datetime.now(UTC)
    headers = {
        "content-type": "application/json",
        "webhook-id": proposal.id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": Webhook(secret.get_secret_value()).sign(
            proposal.id, now, body.decode()
        ),
    }
    try:
        async with (
            asyncio.timeout(TIMEOUT),
            session.post(url, data=body, headers=headers, allow_redirects=False) as response,
        ):
            return "" if response.status // 100 == 2 else f"HTTP {response.status}"
    except (aiohttp.ClientError, TimeoutError) as error:
        return type(error).__name__  # its text may hold the URL's password
