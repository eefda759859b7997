import gzip
import math

import pytest

from tailwatch.bybit import wire
from tailwatch.core.contracts import Contract
from tailwatch_engine.core.black import black
from tailwatch_engine.core.times import YEAR


def test_recorded_tickers_of_the_stream_and_of_rest_give_their_own_marks(market_data):
    def recorded(name):
        return gzip.decompress(
            (market_data / f"bybit-captures/account/{name}.json.gz").read_bytes()
        )

    frame = wire.decode_frame(recorded("ws-ticker-option-2024-05"))
    reply = wire.decode_reply(recorded("rest-tickers-option-2026-10"), wire.Page[wire.OptionRow])
    rows = [frame, *(row.read(reply.time) for row in reply.result.rows)]
    assert len(rows) == 3
    for row in rows:
        option = Contract.of(row.key).option
        years = (option.expiry - row.time / 1000) / YEAR
        ours = black(row.forward, option.strike, years, row.volatility, option.side)
        assert ours == pytest.approx(row.mark, rel=1e-3)


def test_a_worthless_option_and_a_garbled_number_are_no_bad_frame():
    data = '{"symbol":"XRP-6JAN23-0.5-C","markPrice":"0","markPriceIv":"x","indexPrice":1}'
    frame = wire.decode_frame(f'{{"topic":"tickers.XRP-6JAN23-0.5-C","ts":1,"data":{data}}}')
    numbers = [frame.index, frame.forward, frame.volatility, frame.mark]
    assert numbers == pytest.approx([1, math.nan, math.nan, 0], nan_ok=True)
