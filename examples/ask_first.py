"""A bot's check before each order: ask Tailwatch, and send no more than it allows.

    python examples/ask_first.py main BTCUSDT Buy 2.5 [--url http://127.0.0.1:9753]

It prints the quantity to send, which is 0 if the answer is no, or unknown, or does not come.
"""

import argparse
import json
import sys
from decimal import ROUND_DOWN, Decimal
from urllib.request import Request, urlopen


def allowed_quantity(url, portfolio, symbol, side, qty, step):
    trade = {"category": "linear", "symbol": symbol, "side": side, "qty": str(qty)}
    body = json.dumps({"portfolio": portfolio, "trades": [trade], "brief": True}).encode()
    request = Request(f"{url}/api/v1/what-if", body, {"Content-Type": "application/json"})
    try:
        with urlopen(request, timeout=10) as reply:
            verdict = json.load(reply)
    except OSError as error:
        print(f"Tailwatch gave no verdict: {error}", file=sys.stderr)
        return Decimal(0)
    if verdict["reason"]:
        print(verdict["reason"], file=sys.stderr)
    share = Decimal(str(verdict["max_share"] or 0))  # null is unknown, and so is never allowed
    return (qty * share / step).to_integral_value(ROUND_DOWN) * step


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("portfolio")
    parser.add_argument("symbol")
    parser.add_argument("side", choices=("Buy", "Sell"))
    parser.add_argument("qty", type=Decimal)
    parser.add_argument("--step", type=Decimal, default=Decimal("0.001"), help="the lot's size")
    parser.add_argument("--url", default="http://127.0.0.1:9753")
    print(allowed_quantity(**vars(parser.parse_args())))
