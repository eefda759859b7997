"""A portfolio's latest proposal, and what its positions have shown of a fill. It does no I/O."""

from collections.abc import Mapping

from msgspec import Struct
from msgspec.structs import replace

from tailwatch.books.book import Book
from tailwatch.report.proposals import Proposal

# The range of an order's share that counts as a whole fill. Lots and fees make it inexact.
_WHOLE = (0.9, 1.1)
# A book that is pushed or filed may lag its fills, so a smaller move is put down to other trading.
_LEAST_PARTIAL_FILL = 0.1


class Breach(Struct, frozen=True):
    """The positions and the settings for which a proposal was made, as digests."""

    portfolio: str
    version: str
    settings: str


class StoredProposal(Struct, frozen=True):
    """A record of storage format 1 may have only the first two fields."""

    proposal: Proposal
    answers: Breach | None  # None once it has expired, and risk has been back under the target
    label: str | None = None  # the book's, when it was made
    repeats: bool = False  # the receiver has accepted an earlier proposal with this key
    moved: bool = False  # the positions have changed since
    moved_back: bool = False  # one has moved against its order, so the desk trades it too
    share_shown: float = 0.0  # the most of any order that the positions have shown
    filled: bool = False  # they have shown it whole, and it has stayed so

    def observing(self, before: Mapping[str, float], now: Mapping[str, float]) -> "StoredProposal":
        """Take in a change of the book's sizes."""
        data = self.proposal.data
        if now == data.sizes == before:
            return self
        steps = data.shares_between(before, now)
        return replace(
            self,
            moved=True,
            moved_back=self.moved_back or min(steps, default=0) < 0,
            share_shown=max(self.share_shown, 0, *steps, *data.shares_between(data.sizes, now)),
        )

    def looks_whole(self, sizes: Mapping[str, float]) -> bool:
        data = self.proposal.data
        shares = data.shares_between(data.sizes, sizes)
        return not self.moved_back and all(_WHOLE[0] <= share <= _WHOLE[1] for share in shares)

    def key_to_repeat(self, book: Book) -> str | None:
        """The key that the next proposal must reuse, while a fill may have happened unseen.

        If the owner pushes the same positions under a new `version`, that says that none did.
        """
        least = 0 if book.source == "account" else _LEAST_PARTIAL_FILL
        relabelled = not self.moved and self.label not in (None, book.label)
        if self.answers and self.share_shown <= least and not relabelled:
            return self.proposal.data.key
        return None
