"""Posting a proposal as a Standard Webhook."""

from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from http import HTTPStatus

import aiohttp
from standardwebhooks import Webhook

from tailwatch.core.encoding import encode
from tailwatch.core.posting import PostResult, post_json
from tailwatch.report.proposals import Proposal
from tailwatch.settings.sections import HedgingSettings
from tailwatch_engine.core.times import parse_time

_TIMEOUT = 15.0  # the least that Standard Webhooks advises


class WebhookClient:
    """It follows no redirect: a signed order goes only to the address that the desk gave."""

    def __init__(self, session: aiohttp.ClientSession, clock: Callable[[], float]) -> None:
        self.posts: Counter[str] = Counter(ok=0, error=0)
        self.gone = False  # the receiver has answered 410, and wants no more
        self._session, self._clock = session, clock

    async def post(self, proposal: Proposal, hedging: HedgingSettings) -> PostResult:
        """Each try has the proposal's id and body, and is signed afresh."""
        assert hedging.webhook_url
        assert hedging.webhook_secret
        body = encode(
            {"type": proposal.type, "timestamp": proposal.timestamp, "data": proposal.data}
        )
        now = datetime.fromtimestamp(self._clock(), UTC)
        headers = {
            "webhook-id": proposal.id,
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": Webhook(hedging.webhook_secret.get_secret_value()).sign(
                proposal.id, now, body.decode()
            ),
        }
        seconds = min(_TIMEOUT, parse_time(proposal.data.expires_at) - now.timestamp())
        result = await post_json(self._session, hedging.webhook_url, body, seconds, headers)
        self.posts["error" if result.failure else "ok"] += 1
        self.gone |= result.status == HTTPStatus.GONE
        return result
