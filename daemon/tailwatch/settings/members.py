"""Portfolios that are made of others."""

from collections.abc import Callable, Iterable, Iterator, Mapping

from tailwatch.core.suggest import did_you_mean
from tailwatch.settings.books import PortfolioSettings

MOST_LEVELS = 8


def books_within(
    portfolios: Mapping[str, PortfolioSettings], name: str, above: tuple[str, ...] = ()
) -> Iterator[str]:
    """The portfolios under a firm that have positions of their own. Any other gives itself."""
    path = (*above, name)
    if name in above:
        raise ValueError(f"portfolios.{name}.members: it contains itself: {' > '.join(path)}")
    if len(path) > MOST_LEVELS:
        raise ValueError(f"portfolios.{path[0]}.members: they are over {MOST_LEVELS} levels deep")
    if not (name in portfolios and portfolios[name].members):
        yield name
        return
    for member in portfolios[name].members:
        if member not in portfolios:
            hint = did_you_mean(member, portfolios)
            raise ValueError(f"portfolios.{name}.members: there is no portfolio {member}{hint}")
        yield from books_within(portfolios, member, path)


def check_members(
    portfolios: Mapping[str, PortfolioSettings], source_of: Callable[[str], str]
) -> None:
    for firm in (name for name, each in portfolios.items() if each.members):
        seen: dict[str, str] = {}
        for name in books_within(portfolios, firm):
            if earlier := seen.get(source := source_of(name)):
                twice = name if earlier == name else f"the {source} of {earlier} and of {name}"
                raise ValueError(f"portfolios.{firm}.members: {twice} would be counted twice")
            seen[source] = name


def merged(groups: Iterable[list[str]]) -> list[set[str]]:
    """Those that share a name become one."""
    found: list[set[str]] = []
    for group in map(set, groups):
        joined = group.union(*(each for each in found if each & group))
        found = [*(each for each in found if not each & group), joined]
    return found
