"""A receiver of hedge proposals that verifies them, drops duplicates, and trades on paper.

    TAILWATCH_HEDGING__WEBHOOK_SECRET=whsec_... python examples/hedge_receiver.py --port 9000

By default it only records each order. With --simulator it sends each one, as it stands, through
pybit to Tailwatch's simulated exchange. With --bybit it does the same for real, with the key in
BYBIT_API_KEY and BYBIT_API_SECRET. That has never been tried, so begin with Bybit's testnet.
"""

import argparse
import json
import os
import sqlite3
import sys
import time
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

from standardwebhooks import Webhook, WebhookVerificationError

MOST_BYTES = 2**20
TYPES = ("hedge.proposed", "hedge.release_proposed")
SIMULATED_KEY = "simulated-trading-key", "simulated-secret"
# An order id has room for two more characters, which number the tries under one key.
MOST_TRIES = 99
# These refusals leave it in doubt whether the order was placed: a time-out, a server error, and an
# order id that has been used.
DOUBTFUL_CODES = (10000, 10016, 110072, 170141)


class Receiver(BaseHTTPRequestHandler):
    timeout = 5

    def do_POST(self):
        try:
            body = self.rfile.read(min(abs(int(self.headers["content-length"] or 0)), MOST_BYTES))
            event = self.server.webhook.verify(body, dict(self.headers))
        except (WebhookVerificationError, ValueError):
            return self.send_error(401)
        if event["type"] in TYPES:
            print(self.act_on(event["data"], event.get("timestamp")), flush=True)
        # A duplicate is acknowledged too, or it would be sent again.
        self.send_response(204)
        return self.end_headers()

    def act_on(self, proposal, timestamp):
        key, orders, ledger = proposal["key"], proposal["orders"], self.server.ledger
        if has_expired(proposal):
            return "dropped: expired"
        if self.last_is_open(proposal, timestamp):
            return "dropped: the last proposal for this book is still open"
        # The key is stored before any order, so a crash can lose a hedge but never double one.
        with ledger:
            row = key, json.dumps(orders)
            if not ledger.execute("INSERT OR IGNORE INTO fills VALUES (?, ?)", row).rowcount:
                return "dropped: these positions have been hedged already"
            ledger.execute(
                "REPLACE INTO latest VALUES (?, ?)", (source_of(proposal), json.dumps(proposal))
            )
        summary = ", ".join(map(in_words, orders))
        if not self.server.bybit:
            return f"filled: {summary}, on paper"
        (misses,) = ledger.execute("SELECT count(*) FROM misses WHERE key = ?", [key]).fetchone()
        shares = [self.place(order, misses) for order in orders if not has_expired(proposal)]
        if any(share != 0 for share in shares):
            return f"{'filled' if set(shares) == {1} else 'partly filled, or unknown'}: {summary}"
        # Nothing traded, so the same key may be tried again when Tailwatch repeats it.
        if misses < MOST_TRIES:
            with ledger:
                ledger.execute("INSERT INTO misses VALUES (?)", [key])
                ledger.execute("DELETE FROM fills WHERE key = ?", [key])
                ledger.execute("DELETE FROM latest WHERE portfolio = ?", [source_of(proposal)])
        return f"not filled: {summary}"

    def place(self, order, misses):
        """The share of it that was filled, or None if that is unknown."""
        from pybit.exceptions import FailedRequestError, InvalidRequestError
        from requests import RequestException

        bybit, link = self.server.bybit, order["orderLinkId"] + str(misses or "")
        is_placed = False
        try:
            bybit.place_order(**order | {"orderLinkId": link})
            is_placed = True
            for _ in range(10):
                reply = bybit.get_open_orders(
                    category=order["category"], symbol=order["symbol"], orderLinkId=link
                )
                for row in reply["result"]["list"]:
                    if row["orderStatus"] not in ("New", "PartiallyFilled"):
                        return round(float(row["cumExecQty"]) / float(order["qty"]), 6)
                time.sleep(0.1)
        except (InvalidRequestError, FailedRequestError, RequestException) as error:
            print(f"{link}: {error}", file=sys.stderr, flush=True)
            is_refusal = isinstance(error, InvalidRequestError) and not is_placed
            if is_refusal and error.status_code not in DOUBTFUL_CODES:
                return 0
        return None

    def last_is_open(self, proposal, timestamp):
        """A replica, or a daemon restored from a backup, may not know of the last one's fill."""
        query = "SELECT proposal FROM latest WHERE portfolio = ?"
        row = self.server.ledger.execute(query, [source_of(proposal)]).fetchone()
        if not row or proposal.get("follows") == (last := json.loads(row[0]))["key"]:
            return False
        closes = datetime.fromisoformat(last["expires_at"]) + timedelta(seconds=1)
        return not timestamp or datetime.fromisoformat(timestamp) < closes


def in_words(order):
    return "{side} {qty} {symbol}".format(**order) + " spot" * (order["category"] == "spot")


def source_of(proposal):
    return proposal.get("source") or proposal["portfolio"]


def has_expired(proposal):
    return datetime.fromisoformat(proposal["expires_at"]) <= datetime.now(UTC)


def connect(url, key, secret):
    try:
        from pybit.unified_trading import HTTP
    except ImportError:
        sys.exit("sending orders needs pybit: pip install pybit")
    client = HTTP(api_key=key, api_secret=secret, timeout=3)
    client.endpoint = url.rstrip("/")
    return client


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--port", type=int, default=9000)
    parser.add_argument(
        "--ledger", default="paper.sqlite", help="where the keys and fills are kept"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--simulator", metavar="URL", help="send orders to `tailwatch simulate`")
    where.add_argument("--bybit", metavar="URL", help="send REAL orders to this REST address")
    arguments = parser.parse_args()
    server = HTTPServer(("127.0.0.1", arguments.port), Receiver)
    server.webhook = Webhook(os.environ["TAILWATCH_HEDGING__WEBHOOK_SECRET"])
    server.ledger, server.bybit = sqlite3.connect(arguments.ledger), None
    if arguments.simulator:
        server.bybit = connect(arguments.simulator, *SIMULATED_KEY)
    elif arguments.bybit:
        key = os.environ["BYBIT_API_KEY"], os.environ["BYBIT_API_SECRET"]
        server.bybit = connect(arguments.bybit, *key)
    server.ledger.executescript("""
        CREATE TABLE IF NOT EXISTS fills (key TEXT PRIMARY KEY, orders TEXT);
        CREATE TABLE IF NOT EXISTS misses (key TEXT);
        CREATE TABLE IF NOT EXISTS latest (portfolio TEXT PRIMARY KEY, proposal TEXT);
    """)
    server.serve_forever()
