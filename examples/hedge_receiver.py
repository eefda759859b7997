"""A receiver of hedge proposals that verifies them, drops duplicates, and trades on paper.

    TAILWATCH_HEDGING__WEBHOOK_SECRET=whsec_... python examples/hedge_receiver.py --port 9000

With --simulator it also fills each order at Tailwatch's simulated exchange. It places no real one.
"""

import argparse
import json
import os
import sqlite3
import urllib.request
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

from standardwebhooks import Webhook, WebhookVerificationError

MOST_BYTES = 2**20


class Receiver(BaseHTTPRequestHandler):
    timeout = 5

    def do_POST(self):
        try:
            body = self.rfile.read(min(abs(int(self.headers["content-length"] or 0)), MOST_BYTES))
            event = self.server.webhook.verify(body, dict(self.headers))
        except (WebhookVerificationError, ValueError):
            return self.send_error(401)
        if event["type"] == "hedge.proposed":
            print(self.act_on(event["data"]), flush=True)
        # A duplicate is acknowledged too, or it would be sent again.
        self.send_response(204)
        return self.end_headers()

    def act_on(self, proposal):
        if has_expired(proposal):
            return "dropped: expired"
        if self.last_is_open(proposal):
            return "dropped: the last proposal for this portfolio is still open"
        # The key is stored before any order, so a crash can lose a hedge but never double one.
        with self.server.ledger as ledger:
            row = proposal["key"], json.dumps(proposal["orders"])
            if not ledger.execute("INSERT OR IGNORE INTO fills VALUES (?, ?)", row).rowcount:
                return "dropped: these positions have been hedged already"
            row = proposal["portfolio"], json.dumps(proposal)
            ledger.execute("REPLACE INTO latest VALUES (?, ?)", row)
        for order in proposal["orders"] if self.server.simulator else ():
            url = f"{self.server.simulator}/simulator/fill"
            urllib.request.urlopen(url, json.dumps(order).encode(), timeout=2).close()
        return "filled: " + ", ".join(
            "{side} {qty} {symbol}".format(**order) for order in proposal["orders"]
        )

    def last_is_open(self, proposal):
        """Two replicas give different keys if the book changed between their drafts."""
        query = "SELECT proposal FROM latest WHERE portfolio = ?"
        row = self.server.ledger.execute(query, [proposal["portfolio"]]).fetchone()
        if not row or has_expired(last := json.loads(row[0])):
            return False
        return any(share_filled(order, last, proposal) < 0.9 for order in last["orders"])


def has_expired(proposal):
    return datetime.fromisoformat(proposal["expires_at"]) <= datetime.now(UTC)


def share_filled(order, earlier, later):
    before, after = (
        sum(
            held["size"]
            for held in proposal["positions"]
            if (held["category"], held["symbol"]) == (order["category"], order["symbol"])
        )
        for proposal in (earlier, later)
    )
    return (after - before) / float(order["qty"]) * (1 if order["side"] == "Buy" else -1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--port", type=int, default=9000)
    parser.add_argument(
        "--ledger", default="paper.sqlite", help="where the keys and fills are kept"
    )
    parser.add_argument("--simulator", metavar="URL")
    arguments = parser.parse_args()
    server = HTTPServer(("127.0.0.1", arguments.port), Receiver)
    server.webhook = Webhook(os.environ["TAILWATCH_HEDGING__WEBHOOK_SECRET"])
    server.simulator, server.ledger = arguments.simulator, sqlite3.connect(arguments.ledger)
    server.ledger.execute("CREATE TABLE IF NOT EXISTS fills (key TEXT PRIMARY KEY, orders TEXT)")
    server.ledger.execute(
        "CREATE TABLE IF NOT EXISTS latest (portfolio TEXT PRIMARY KEY, proposal TEXT)"
    )
    server.serve_forever()
