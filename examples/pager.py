"""Stands in for a pager: it prints each notification that Alertmanager sends it.

python examples/pager.py --port 9001
"""

import argparse
import json
from http.server import BaseHTTPRequestHandler, HTTPServer

MOST_BYTES = 2**20


class Pager(BaseHTTPRequestHandler):
    timeout = 5

    def do_POST(self):
        body = self.rfile.read(min(abs(int(self.headers["content-length"] or 0)), MOST_BYTES))
        for alert in json.loads(body)["alerts"]:
            name, summary = alert["labels"]["alertname"], alert["annotations"].get("summary", "")
            print(f"{alert['status'].upper()} {name}: {summary}", flush=True)
        self.send_response_only(204)
        self.end_headers()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--port", type=int, default=9001)
    HTTPServer(("127.0.0.1", parser.parse_args().port), Pager).serve_forever()
