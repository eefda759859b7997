"""Every check, in the order that they depend on each other, and the rest side by side."""

import asyncio
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import aiohttp

from tailwatch.books.book import Book
from tailwatch.books.margin.models import margin_model
from tailwatch.books.stated import stated_book
from tailwatch.bybit.account import Account
from tailwatch.core.contracts import USDC, USDT
from tailwatch.core.market_data import OptionTicker
from tailwatch.doctor import accounts, holdings, margin, options, streams, symbols
from tailwatch.doctor.exchange import check_exchange
from tailwatch.doctor.findings import REPORT_IT, Fault, Finding, Section, Status
from tailwatch.doctor.machine import check_machine
from tailwatch.doctor.probe import Patience, Probe
from tailwatch.doctor.receivers import check_receivers
from tailwatch.doctor.recorder import recording_of
from tailwatch.doctor.shapes import check_shapes
from tailwatch.files.positions import load_book
from tailwatch.files.recording import Recording
from tailwatch.market.margin_tiers import Tiers
from tailwatch.service.plan import monitor_config
from tailwatch.settings import Settings
from tailwatch.settings.sections import MOST_SYMBOLS
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.monitor.config import MonitorConfig

MACHINE, RECEIVERS = "This machine", "Receivers"  # the sections that a recording does not hold

_FILE_WITHIN = 5.0


@dataclass(frozen=True)
class Diagnosis:
    source: str | None  # whose market answered; None if none did
    findings: list[Finding]
    recording: Recording

    @property
    def is_well(self) -> bool:
        return all(each.status in (Status.OK, Status.WARNING) for each in self.findings)


async def examine(settings: Settings, patience: Patience) -> Diagnosis:
    async with aiohttp.ClientSession(trust_env=True) as session:
        return await _Examination(Probe(settings, session, patience)).run()


class _Examination:
    def __init__(self, probe: Probe) -> None:
        self._probe, self._settings = probe, probe.settings
        self._exchange, self._streams = Section("Exchange"), Section("Streams")
        self._accounts = {name: Section(f"Account {name}") for name in self._settings.accounts}
        self._symbols, self._options = Section("Symbols"), Section("Options")
        self._portfolios = {name: Section(f"Portfolio {name}") for name in self._settings.served}
        self._shapes = Section("Replies")
        self._receivers, self._machine = Section(RECEIVERS), Section(MACHINE)

    async def run(self) -> Diagnosis:
        probe = self._probe
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(check_receivers(probe, self._receivers))
            await self._read_files()
            clock_offset = await check_exchange(probe, self._exchange)
            tasks.create_task(check_machine(probe, self._machine))
            private = {name: Section(each.title) for name, each in self._accounts.items()}
            read = await asyncio.gather(
                *(self._read_account(name, tasks, section) for name, section in private.items())
            )
            with self._guarded(self._symbols):
                await self._check_markets(self._books(dict(zip(private, read, strict=True))))
        for name, section in private.items():
            self._accounts[name].findings += section.findings
        check_shapes(probe, self._shapes)
        sections = (
            *(self._exchange, self._streams, *self._accounts.values(), self._symbols),
            *(self._options, *self._portfolios.values(), self._shapes),
            *(self._receivers, self._machine),
        )
        return Diagnosis(
            probe.rest.source or None,
            [finding for section in sections for finding in section.findings],
            recording_of(
                self._settings,
                probe.rest.exchanged,
                probe.connections,
                clock_offset,
                probe.redactor,
            ),
        )

    @contextmanager
    def _guarded(self, section: Section) -> Iterator[None]:
        """An error that nobody foresaw is itself a finding, and is what a recording is for."""
        try:
            yield
        except Exception as error:  # noqa: BLE001
            why = self._probe.redactor.quote(f"{type(error).__name__}: {error}")
            section.fail("the rest", f"these checks could not be finished: {why}", REPORT_IT)

    async def _read_files(self) -> None:
        """Their positions go into the settings, and so into the recording."""
        portfolios, readings = dict(self._settings.portfolios), {}

        async def read(name: str) -> Fault | None:
            path = portfolios[name].file
            assert path
            try:
                readings[name] = await asyncio.to_thread(load_book, path, portfolios[name].columns)
            except InputError as error:
                return Fault(str(error), "Mend the file: docs/reference/files.md has its format.")
            portfolios[name] = portfolios[name].model_copy(
                update={"positions": list(readings[name].found)}
            )
            return None

        names = [name for name, each in self._settings.served.items() if each.file]
        faults = await asyncio.gather(
            *(self._probe.attempt(partial(read, name), "its file", _FILE_WITHIN) for name in names)
        )
        for name, fault in zip(names, faults, strict=True):
            if fault:
                self._machine.fault(f"file of {name}", fault)
            else:
                told = [f"{portfolios[name].file} is read", *readings[name].notes.warnings]
                self._machine.ok(f"file of {name}", "; ".join(told))
        self._settings = self._settings.model_copy(update={"portfolios": portfolios})

    async def _read_account(
        self, name: str, tasks: asyncio.TaskGroup, private: Section
    ) -> Book | None:
        probe, keys, section = self._probe, self._settings.accounts[name], self._accounts[name]
        if fault := accounts.key_fault(name, keys):
            section.fault("key", fault)
            section.skip("margin mode, positions and private stream", "there is no usable key")
            return None
        account = Account(probe.rest, keys.api_key, keys.api_secret)
        tasks.create_task(streams.check_private_stream(probe, name, account, private))
        with self._guarded(section):
            return await accounts.read_account(probe, name, account, section)
        return None

    def _books(self, of_accounts: Mapping[str, Book | None]) -> dict[str, Book]:
        """Of the portfolios whose holdings are known."""
        books = {}
        for name, portfolio in self._settings.served.items():
            section = self._portfolios[name]
            if portfolio.positions is not None:
                book = stated_book(portfolio.model_copy(update={"file": None}))
                books[name] = replace(book, usual_fee=portfolio.taker_fee)
            elif portfolio.account and (read := of_accounts[portfolio.account]):
                books[name] = read.with_usdt_held() if USDT in self._settings.instruments else read
            elif portfolio.account or portfolio.file:
                unread = "account" if portfolio.account else "file"
                section.skip("holdings and margin", f"its {unread} cannot be read")
            elif portfolio.members:
                section.ok("holdings", f"they are those of {', '.join(portfolio.members)}")
            else:
                section.ok("holdings", "they are pushed to the daemon, so none are known here")
        return books

    async def _check_markets(self, books: Mapping[str, Book]) -> None:
        probe, settings = self._probe, self._settings
        factors = (key for book in books.values() for key in book.factors)
        keys = list(dict.fromkeys([*settings.instruments, *factors]))
        survey = await symbols.look_up(probe, keys)
        listed = [key for key in keys if key not in survey.unlisted]
        if len(listed) > MOST_SYMBOLS:
            detail = f"{len(listed)} symbols are wanted, and only {MOST_SYMBOLS} are modelled"
            self._symbols.warn("count", detail, "Leave small coins out with ignore_coins.")
        config = monitor_config(settings, books, tuple(sorted(listed)))
        live = [key for key, option in config.options.items() if option.expiry > probe.now]
        held = (key for book in books.values() for key in book.derivatives(probe.now))
        contracts = [key for key in dict.fromkeys(held) if key not in survey.unlisted]
        # A section for each, so that the findings' order does not depend on which ends first.
        terms, depth, replays = (Section(self._symbols.title) for _ in range(3))
        heard, chains, tiers, *_ = await asyncio.gather(
            streams.listen_to_markets(probe, [*listed, *live], list(config.history_needed)),
            options.read_chains(probe, sorted(config.underlyings)),
            margin.read_tiers(probe, list(books.values()), contracts, terms),
            margin.check_order_books(probe, contracts, depth),
            symbols.read_histories(probe, config, survey),
            symbols.check_replays(probe, config, replays),
        )
        for category, each in heard.items():
            streams.check_market_stream(probe, category, each, survey.closes, self._streams)
        priced = {key for book in books.values() for key in book.last_prices} | {USDC}
        symbols.check_symbols(probe, keys, survey, priced - {*settings.instruments}, self._symbols)
        self._symbols.findings += terms.findings + depth.findings + replays.findings
        marks = self._check_options(config, chains, streams.option_tickers(heard))
        self._check_portfolios(books, config, survey, tiers, marks)

    def _check_options(
        self, config: MonitorConfig, chains: options.Chains, streamed: Mapping[str, OptionTicker]
    ) -> dict[str, float]:
        """Gives our marks."""
        marks, section, now = {}, self._options, self._probe.now
        with self._guarded(section):
            options.check_chains(chains, section)
            for key, option in config.options.items():
                chain, ticker = chains[option.coin], streamed.get(key)
                marks[key] = options.check_option(key, option, chain, ticker, now, section)
        return {key: mark for key, mark in marks.items() if mark is not None}

    def _check_portfolios(
        self,
        books: Mapping[str, Book],
        config: MonitorConfig,
        survey: symbols.Survey,
        tiers: Tiers,
        option_marks: Mapping[str, float],
    ) -> None:
        kinds, prices = holdings.factor_kinds(config, survey), {**survey.closes, **option_marks}
        for name, book in books.items():
            section = self._portfolios[name]
            with self._guarded(section):
                holdings.check_holdings(book, config, survey, kinds, section)
            if not book.account:
                book = replace(book, marks={k: prices[k] for k in book.keys if k in prices})
            indices = {key: prices[key] for key in book.underlyings if key in prices}
            with self._guarded(section):
                if model := margin_model(book, tiers, (), indices):
                    margin.check_margin(book, model, prices, section)
