"""The settings in force, which a reload may replace."""

import logging
from collections.abc import Callable

from tailwatch.books.pushed import StoredPush
from tailwatch.settings import Settings
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.errors import InputError

log = logging.getLogger(__name__)

_NEED_A_RESTART = ("listen", "state_dir", "shard", "log", "bybit")


class LiveSettings:
    def __init__(self, settings: Settings, pushed: PersistentDict[StoredPush]) -> None:
        self.fault = ""  # why the latest reload was refused
        self._settings, self._pushed = settings, pushed

    def current(self) -> Settings:
        """The same object, until they change. Any pushed book displaces the example portfolio."""
        if self._pushed.values:
            self._settings = self._settings.without_example()
        return self._settings

    def reload(self, load: Callable[[], Settings]) -> None:
        """Bad settings leave the last good ones in force."""
        try:
            fresh = load()
        except Exception as error:
            foreseen = isinstance(error, InputError)
            self.fault = str(error) if foreseen else f"they cannot be read: {error!r}"
            refusal = "settings refused; the last good ones stay in force: %s"
            log.error(refusal, self.fault, exc_info=not foreseen)
            return
        kept = {name: getattr(self._settings, name) for name in _NEED_A_RESTART}
        for name in (name for name, value in kept.items() if getattr(fresh, name) != value):
            log.warning("a change of %s takes effect only after a restart", name)
        self._settings, self.fault = fresh.model_copy(update=kept), ""
        log.info("settings reloaded")
        self.log_warnings()

    def log_warnings(self) -> None:
        for warning in self._settings.warnings:
            log.warning(warning)
