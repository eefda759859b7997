"""All the sequential detectors of one horizon, within its share of the budget."""

from collections.abc import Sequence, Set
from itertools import product

from tailwatch_engine.alarms.breaches import BreachDetector
from tailwatch_engine.alarms.detector import Detector, Outcome
from tailwatch_engine.alarms.family import FamilyDetector
from tailwatch_engine.alarms.kinds import ALL_KINDS, BOOK, Alarm, Budget, Kind, Reading
from tailwatch_engine.alarms.misfit import MisfitDetector
from tailwatch_engine.alarms.shift import ShiftDetector
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.core.state import Filter, shared_rows
from tailwatch_engine.model.distribution import ReturnDistribution


class DetectorSet(Filter):
    """`past` holds the scores of earlier horizons, from which slow levels and families start."""

    STATE = ("detectors",)

    def __init__(
        self,
        budget: Budget,
        distribution: ReturnDistribution,
        past: Floats,
        pairs: Sequence[tuple[str, str]],
        portfolios: Sequence[str],
        confidences: Sequence[float],
    ) -> None:
        symbols, structure = distribution.symbols, distribution.structure
        horizon, copula = budget.horizon, distribution.of_prices.copula
        # A series that is mostly still has no dependence to test, nor has a coin with itself.
        coins = {
            symbol: distribution.anchor(column)
            for column, symbol in enumerate(symbols)
            if not (structure and column in structure.still)
        }
        watched = {
            "/".join(pair): [symbols.index(s) for s in pair]
            for pair in pairs
            if set(pair) <= coins.keys() and coins[pair[0]] != coins[pair[1]]
        }
        # With only two symbols, the book's detector would repeat the pair's.
        anchors = [column for symbol, column in coins.items() if symbols[column] == symbol]
        book = {BOOK: anchors} if len(anchors) > 2 else {}
        shift = budget.steps_between(Kind.DEPENDENCE_SHIFT, len(watched) + len(book))
        misfit = budget.steps_between(Kind.MODEL_MISFIT, 2 * len(symbols) - 1)
        breach = budget.steps_between(Kind.VAR_BREACHES, len(portfolios) * len(confidences))
        self.detectors: list[Detector] = [
            *(
                ShiftDetector(horizon, groups, shift, copula, past)
                for groups in (book, watched)
                if groups
            ),
            MisfitDetector(horizon, symbols, misfit),
            BreachDetector(horizon, portfolios, confidences, breach),
        ]
        if watched:
            family = budget.steps_between(Kind.FAMILY_CHANGE, len(watched))
            self.detectors.append(FamilyDetector(horizon, watched, family, copula, past))

    def inherit(self, earlier: "DetectorSet") -> None:
        """Take over the evidence on every subject that both watch. Thresholds stay this one's."""
        for ours, theirs in product(self.detectors, earlier.detectors):
            if type(ours) is not type(theirs) or _is_of_book(ours) != _is_of_book(theirs):
                continue
            if _is_of_book(ours) and self._book_symbols != earlier._book_symbols:
                assert isinstance(ours, ShiftDetector)
                assert isinstance(theirs, ShiftDetector)
                ours.inherit_book(theirs, *shared_rows(self._book_symbols, earlier._book_symbols))
            else:
                ours.inherit(theirs)

    @property
    def _book_symbols(self) -> list[str]:
        symbols = next(d.symbols for d in self.detectors if isinstance(d, MisfitDetector))
        book = next(d for d in self.detectors if isinstance(d, ShiftDetector) and _is_of_book(d))
        return [symbols[column] for column in book.columns_of(0)]

    @property
    def families(self) -> dict[str, str]:
        """Each watched pair's best family."""
        return next((d.families for d in self.detectors if isinstance(d, FamilyDetector)), {})

    @property
    def p_values(self) -> dict[str, float]:
        return next(d.p_values for d in self.detectors if isinstance(d, MisfitDetector))

    def update(self, outcome: Outcome, kinds: Set[str] = ALL_KINDS) -> list[Alarm]:
        """The detectors of other kinds skip this outcome."""
        return [alarm for d in self.detectors if d.KIND in kinds for alarm in d.update(outcome)]

    def read(self, kinds: Set[str] = ALL_KINDS) -> list[Reading]:
        return [reading for d in self.detectors if d.KIND in kinds for reading in d.read()]


def _is_of_book(detector: Detector) -> bool:
    return isinstance(detector, ShiftDetector) and detector.subjects == [BOOK]
