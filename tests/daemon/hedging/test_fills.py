import pytest

from tailwatch.books.book import Book
from tailwatch.hedging.fills import Breach, StoredProposal
from tailwatch.report.proposals import HeldPosition, Order, Proposal, ProposalData

HELD = [HeldPosition("linear", "BTCUSDT", 10, None)]
SALE = ProposalData(
    "main", "", [Order("linear", "BTCUSDT", "Sell", "5")], "k", True, None, [], HELD, ""
)


def after(*sizes):
    """The record of a proposal to sell 5 of 10, once the book has been each of these."""
    kept = StoredProposal(Proposal("id", "", SALE, "delivered"), Breach("main", "", ""), label="")
    for before, now in zip((10, *sizes), sizes, strict=False):
        kept = kept.observing({"BTCUSDT": before}, {"BTCUSDT": now})
    return kept


@pytest.mark.parametrize(
    ("sizes", "whole"),
    [((5,), True), ((8, 5.1), True), ((7,), False), ((1,), False), ((12, 5), False)],
)
def test_a_fill_is_whole_only_if_nothing_else_explains_it(sizes, whole):
    assert after(*sizes).looks_whole({"BTCUSDT": sizes[-1]}) == whole


@pytest.mark.parametrize(
    ("sizes", "source", "key"),
    [
        ((10,), "push", "k"),
        ((11, 12), "push", "k"),
        ((9.9,), "push", "k"),
        ((9.9,), "account", None),
        ((8,), "push", None),
        ((20, 15), "push", None),  # the desk bought, and then the fill came
    ],
)
def test_the_key_is_repeated_until_a_fill_shows(sizes, source, key):
    assert after(*sizes).key_to_repeat(Book(source)) == key


def test_a_new_version_gives_a_new_key_only_on_the_very_same_positions():
    relabelled = Book("push", label="2")
    assert (after(10).key_to_repeat(relabelled), after(10.1, 10).key_to_repeat(relabelled)) == (
        None,
        "k",
    )
