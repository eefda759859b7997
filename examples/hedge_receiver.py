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
        if datetime.fromisoformat(proposal["expires_at"]) <= datetime.now(UTC):
            return "dropped: expired"
        # The key is stored before any order, so a crash can lose a hedge but never double one.
        with self.server.ledger as ledger:
            row = proposal["key"], json.dumps(proposal["orders"])
            if not ledger.execute("INSERT OR IGNORE INTO fills VALUES (?, ?)", row).rowcount:
                return "dropped: these positions have been hedged already"
        for order in proposal["orders"] if self.server.simulator else ():
            url = f"{self.server.simulator}/simulator/fill"
            urllib.request.urlopen(url, json.dumps(order).encode(), timeout=2).close()
        return "filled: " + ", ".join(
            "{side} {qty} {symbol}".format(**order) for order in proposal["orders"]
        )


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
    server.serve_forever()
